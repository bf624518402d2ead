"""Pictures of a result. Each function draws on `ax`, or on a new figure, and returns the matplotlib axes."""

from .charts import plot_library, plot_ranges, plot_residuals
from .maps import plot_map

__all__ = ["plot_library", "plot_map", "plot_ranges", "plot_residuals"]
