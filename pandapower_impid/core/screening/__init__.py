"""Mistakes in the readings or the net that would give a plausible wrong answer.

Each module knows one kind. It tests the fit cheaply, proposes repairs on suspicion, and words its findings.
"""

from .loop import screen

__all__ = ["screen"]
