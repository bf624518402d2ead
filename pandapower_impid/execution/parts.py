"""Solving the feeders of a study: here or on workers, with a progress bar, and with a checkpoint to resume from."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

from numba.core import event

from ..adapters.study import Part, Study
from ..adapters.topology import Tree
from ..findings import Finding
from ..output import Scratch, writing
from ..readings import Errands, running
from ..results.draws import Draws
from ..results.share import Share, without_estimate
from ..results.storage.samples import Keeper, SampleFile
from ..results.supply import Supply
from .batch import Batch, Settings
from .checkpoint import Checkpoint
from .outlet import Outlet
from .workers import DIED, Workers, solve

Item = TypeVar("Item")

BAR = "{desc}: {n_fmt}/{total_fmt} |{bar:10}| {elapsed}<{remaining}{postfix}"  # without the rate, so that a stage fits


@contextmanager
def at_work(executor: Any, kept: Checkpoint | None) -> Iterator[Workers | None]:
    """Within the block, the executor's workers also make the passes over whole Parquet files."""
    with ExitStack() as stack:
        workers = None if executor is None else stack.enter_context(closing(Workers(executor)))
        stack.enter_context(running(Errands(workers.attempt if workers else None, kept.folder if kept else None)))
        yield workers


class Run:
    """With workers or a checkpoint, samples go to disk as they come. `supply` must learn each share before the next."""

    def __init__(
        self, study: Study, supply: Supply, settings: Settings, workers: Workers | None, kept: Checkpoint | None
    ) -> None:
        self._study, self._supply, self._settings, self._workers = study, supply, settings, workers
        self._stages = _Stages(None)
        self._sources: dict[int, Any] = {}  # by root bus, the impedance behind it
        self._outlet = None
        if kept or workers:
            inputs = kept.bind(study, settings) if kept else None
            self._scratch = Scratch(kept.folder if kept else None)
            self._outlet = Outlet(kept.folder if kept else self._scratch.path, self._scratch.path, inputs)

    def shares(self, progress: bool | None) -> Iterator[Share]:
        """In the order in which they finish."""
        bar = with_bar(self._level_by_level(), len(self._study.trees), progress, "Identifying", "feeder")
        self._stages = _Stages(bar)
        with event.install_listener("numba:compile", self._stages):
            for share in bar:
                yield self._stored(share)

    def held(self, draws: Draws) -> Draws:
        """With files that last as long as the draws. This comes at the end, so that a killed run leaves no links."""
        keep = Keeper().keep if self._outlet and self._outlet.inputs else lambda f: replace(f, scratch=self._scratch)
        return replace(draws, blocks=tuple(keep(own) if isinstance(own, SampleFile) else own for own in draws.blocks))

    def _level_by_level(self) -> Iterator[Share]:
        """A station's fault currents need the estimate of the lines above its transformer, so those come first."""
        levels = defaultdict(list)
        for tree in self._study.trees:
            levels[self._supply.depth(tree.root_bus)].append(tree)
        for _, trees in sorted(levels.items()):
            self._sources |= {tree.root_bus: self._supply.at(tree.root_bus) for tree in trees}
            left = []
            for tree in trees:
                if share := self._finished(tree.root_bus):
                    yield share
                else:
                    left.append(tree)
            yield from self._spread(left, self._workers) if self._workers else map(self._here, left)

    def _finished(self, root_bus: int) -> Share | None:
        return self._outlet.read(root_bus, self._sources[root_bus]) if self._outlet and self._outlet.inputs else None

    def _batch(self, trees: list[Tree]) -> Batch:
        sources = [self._sources[tree.root_bus] for tree in trees]
        return Batch(self._study.only(trees), sources, self._settings, self._outlet)

    def _with_readings(self, trees: list[Tree]) -> Batch:
        batch = self._batch(trees)
        return replace(batch, parts=list(batch.study.parts()))

    def _here(self, tree: Tree) -> Share:
        share = self._batch([tree]).share(0, lambda job: solve(replace(job, tell=self._stages.begin)))
        self._stages.begin("")
        return share

    def _spread(self, trees: list[Tree], workers: Workers) -> Iterator[Share]:
        """The feeders whose worker could not reach the readings are sent again with them, one to a task."""
        unread = []
        for tree, share in workers.run(trees, self._batch):
            if share is None:
                unread.append(tree)
            else:
                yield _lost(tree) if share is DIED else share
        for tree, share in workers.run(unread, self._with_readings, most=1):
            yield _lost(tree) if share is DIED else share

    def _stored(self, share: Share) -> Share:
        """Samples that have no room among the temporary files stay in memory. A checkpoint must have room."""
        if self._outlet and share.samples and not isinstance(share.samples, SampleFile):
            with writing(self._outlet.folder) if self._outlet.inputs else suppress(OSError):
                share = self._outlet.write(share, self._sources[share.root_bus])
        return share


def _lost(tree: Tree) -> Share:
    message = (
        f"The feeder at bus {tree.root_bus} ended its worker each time, also when it ran alone. Most likely it ran out "
        "of memory: give the workers more, or use a shorter period. If all feeders fail so, the workers cannot "
        'start: a script needs the guard `if __name__ == "__main__":`.'
    )
    part = Part(tree.root_bus, dict.fromkeys(tree.lines, ("", "")))
    part.skip([Finding("worker_died", "error", message, buses=(tree.root_bus,))])
    return without_estimate(part)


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


def with_bar(items: Iterable[Item], total: int, progress: bool | None, title: str, unit: str) -> Iterable[Item]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return items
    # The text bar also serves notebooks, where the graphical one would need ipywidgets
    from tqdm import tqdm

    return tqdm(items, title, total, leave=bool(progress), unit=unit, bar_format=BAR if total else None)
