"""Mistakes in the readings or the net that would give a plausible wrong answer."""

from collections.abc import Callable

from ...findings import Finding
from ..model import Model
from ..regression import Fit


def screen(model: Model, regress: Callable[[Model], Fit]) -> tuple[Fit, list[Finding]]:
    """The fit of the readings."""
    return regress(model), []
