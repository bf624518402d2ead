"""Solving the feeders of a study: here or on workers, with a progress bar, and with a checkpoint to resume from."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, TypeVar

from numba.core import event

from ..adapters.study import Part, Study
from ..core.measurement.model import Model
from ..core.solve import Job, Method, Outcome
from .checkpoint import Checkpoint
from .workers import Workers, solve

Item = TypeVar("Item")
Solved = tuple[Part, Outcome | None]

BAR = "{desc}: {n_fmt}/{total_fmt} |{bar:10}| {elapsed}<{remaining}{postfix}"  # without the rate, so that a stage fits


def solve_parts(
    study: Study,
    method: Method,
    seed: int,
    device: str,
    executor: Any,
    progress: bool | None,
    kept: Checkpoint | None,
    repair: bool,
) -> Iterator[Solved]:
    """Each part with its outcome, or with None if it has nothing to identify, in the order in which they finish."""
    workers = None if executor is None else Workers(executor)
    if kept:
        kept.bind(study, method, seed, device, repair)

    def job(model: Model) -> Job:
        job = Job(model.feeder, model.meters, method, seed, device, repair=repair)
        return job if workers else replace(job, tell=stages.begin)

    known = ((part, kept.load(part.root_bus) if kept and part.model else None) for part in study.parts())
    solved = _here(known, job) if workers is None else _spread(known, job, workers)
    stages = _Stages(bar := with_bar(solved, len(study.trees), progress, "Identifying", "feeder"))
    with event.install_listener("numba:compile", stages):
        for part, outcome in bar:
            if kept and outcome:
                kept.save(part.root_bus, outcome)
            stages.begin("")
            yield part, outcome


class _Stages(event.Listener):
    """Says beside the bar, if there is one, what is being done to the present feeder, and when that needs compiling."""

    def __init__(self, bar: Any) -> None:
        self._show = getattr(bar, "set_postfix_str", lambda text: None)
        self._stage, self._depth, self._shown = "", 0, 0.0

    def begin(self, stage: str) -> None:
        self._stage = stage
        self._show(stage)

    def on_start(self, _: object) -> None:
        self._depth += 1
        if time.monotonic() > self._shown + 1:  # a kernel has many parts, which keep the bar's clock running
            self._shown = time.monotonic()
            self._show("compiling, which only a first run needs")

    def on_end(self, _: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._show(self._stage)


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

    return tqdm(items, title, total, leave=bool(progress), unit=unit, bar_format=BAR if total else None)
