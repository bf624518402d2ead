"""From GIS layers to a net, and from a result to a GIS layer. Both need the extra `gis`."""

from .importer import net_from_layers

__all__ = ["net_from_layers"]
