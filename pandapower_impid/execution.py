"""Solving the feeders of a study."""

from collections.abc import Iterator
from os import PathLike
from typing import Any

from .adapters.study import Part, Study
from .core.solve import Job, Method, Outcome, solve


def solve_parts(
    study: Study,
    method: Method,
    seed: int,
    device: str,
    executor: Any,
    progress: bool | None,
    checkpoint: str | PathLike[str] | None,
) -> Iterator[tuple[Part, Outcome | None]]:
    """Each part with its outcome, or with None if it has nothing to identify."""
    for part in study.parts():
        model = part.model
        yield part, None if model is None else solve(Job(model.feeder, model.meters, method, seed, device))
