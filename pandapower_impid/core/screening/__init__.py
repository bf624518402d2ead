"""Mistakes in the readings or the net that would give a plausible wrong answer.

A detector tests the fit's residuals cheaply and proposes repairs. `trials` decides between them by fitting each.
What was found comes back as verdicts, and `wording` makes the findings.
"""

from .loop import screen

__all__ = ["screen"]
