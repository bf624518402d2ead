"""Results and finished feeders on disk, in open formats and without pickle."""

from .results import read_result, save_result

__all__ = ["read_result", "save_result"]
