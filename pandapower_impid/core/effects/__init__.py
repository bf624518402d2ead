"""The sources of error that are fitted beside the impedances, one `Effect` each.

The fit, the screening and docs/model.md go through `EFFECTS`. A new source is a new file and an entry in that list.
"""

from .catalogue import EFFECTS

__all__ = ["EFFECTS"]
