"""A few feeders from their readings to their shares of the result. This is what a worker runs."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from ..adapters.study import Part, Study
from ..core.arrays import Complexes
from ..core.kernels.device import check_device
from ..core.polytope import Polytope
from ..core.posterior import Posterior
from ..core.solve import Job, Method, Outcome
from ..findings import refusal
from ..results.buses import tail_of
from ..results.share import Share, share_of, with_buses, without_estimate
from .outlet import Outlet
from .workers import solve


@dataclass(frozen=True)
class Settings:
    method: Method
    seed: int
    device: str
    repair: bool


@dataclass(frozen=True)
class Batch:
    study: Study  # of these feeders only
    sources: list[Complexes]  # by tree, the impedance behind its root
    settings: Settings
    outlet: Outlet | None
    parts: list[Part] | None = None  # by tree, for a worker that cannot reach the readings

    def __call__(self) -> list[Share | None]:
        """None for each feeder if the readings are out of reach. Samples that cannot be written are returned."""
        if self.parts is None and not self.study.readings.within_reach:
            return [None] * len(self.sources)
        shares: list[Share | None] = []
        for at, source in enumerate(self.sources):
            share = self.share(at, _on_worker)
            with suppress(OSError):
                share = self.outlet.write(share, source) if self.outlet and share.samples else share
            shares.append(share)
        return shares

    def share(self, at: int, solver: Callable[[Job], Outcome]) -> Share:
        tree, how = self.study.trees[at], self.settings
        part = self.study.part(tree) if self.parts is None else self.parts[at]
        if part.model is None:
            return without_estimate(part)
        job = Job(part.model.feeder, part.model.meters, how.method, how.seed, how.device, repair=how.repair)
        share = share_of(self.study, part, solver(job))
        return with_buses(share, tree, job.feeder, self.sources[at], tail_of(how.method)) if self.outlet else share


def _on_worker(job: Job) -> Outcome:
    # Dask hands over read-only views of its buffers, for which numba would compile each kernel anew
    return solve(replace(copy.deepcopy(job), threads=1))


def check_options(method: object, seed: object, device: str, executor: Any = None) -> None:
    if not isinstance(method, Posterior | Polytope):
        raise refusal("bad_option", f"method must be Posterior(...) or Polytope(...), not {method!r}.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise refusal("bad_option", f"seed must be a whole number, 0 or more, not {seed!r}.")
    check_device(device, here=executor is None)
