"""Solving the feeders of a study: here or on workers, with a progress bar, and with a checkpoint to resume from."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from ..adapters.study import Part, Study
from ..core.measurement.model import Model
from ..core.solve import Job, Method, Outcome
from .workers import Workers, solve

Item = TypeVar("Item")
Solved = tuple[Part, Outcome | None]


def solve_parts(
    study: Study,
    method: Method,
    seed: int,
    device: str,
    executor: Any,
    progress: bool | None,
    checkpoint: str | PathLike[str] | None,
) -> Iterator[Solved]:
    """Each part with its outcome, or with None if it has nothing to identify, in the order in which they finish."""
    workers = None if executor is None else Workers(executor)
    kept = None
    if checkpoint is not None:
        from .checkpoint import Checkpoint

        kept = Checkpoint(Path(checkpoint), study, method, seed, device)

    def job(model: Model) -> Job:
        return Job(model.feeder, model.meters, method, seed, device)

    known = ((part, kept.load(part.root_bus) if kept and part.model else None) for part in study.parts())
    solved = _here(known, job) if workers is None else _spread(known, job, workers)
    for part, outcome in with_bar(solved, len(study.trees), progress, "Identifying", "feeder"):
        if kept and outcome:
            kept.save(part.root_bus, outcome)
        yield part, outcome


def _here(known: Iterable[Solved], job: Callable[[Model], Job]) -> Iterator[Solved]:
    for part, outcome in known:
        yield part, outcome if outcome or not part.model else solve(job(part.model))


def _spread(known: Iterable[Solved], job: Callable[[Model], Job], workers: Workers) -> Iterator[Solved]:
    """The next feeder's readings are loaded only when the workers have room for it."""
    waiting: dict[int, Part] = {}
    with closing(workers):
        for part, outcome in known:
            if outcome or not part.model:
                yield part, outcome
                continue
            waiting[part.root_bus] = part
            workers.start(job(part.model))
            while workers.full:
                yield from ((waiting.pop(root), outcome) for root, outcome in workers.finished())
        while workers.busy:
            yield from ((waiting.pop(root), outcome) for root, outcome in workers.finished())


def with_bar(items: Iterable[Item], total: int, progress: bool | None, title: str, unit: str) -> Iterable[Item]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return items
    # The text bar also serves notebooks, where the graphical one would need ipywidgets
    from tqdm import tqdm

    return tqdm(items, title, total, leave=bool(progress), unit=unit)
