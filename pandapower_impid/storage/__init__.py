"""Results and finished feeders on disk, in open formats and without pickle."""

from .results import load_result, save_result

__all__ = ["load_result", "save_result"]
