"""Which stretch of time each reading stands for, and readings that stand for the same one. See docs/timing.md."""

from .alignment import Aligned, align

__all__ = ["Aligned", "align"]
