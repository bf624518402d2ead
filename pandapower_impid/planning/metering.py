"""Where to put the next meter or monitor, so that the impedances to the customers become clear.

Today's doubt is the covariance C of the result's samples. A device adds the information I that `Design` works out, and
that takes C I (1 + C I)^-1 C from the doubt. The outer two C are taken from different halves of the samples, so that
impedances which are related only by chance add nothing.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..adapters.assumptions import Assumptions
from ..adapters.study import Part, Study
from ..core.arrays import Floats
from ..core.kernels.threads import threads
from ..core.screening import screen
from ..execution.parts import with_bar
from ..findings import refusal
from ..results.data import ResultData, data_of
from ..tables import customers, names
from .design import METER, MONITOR, Design, Device
from .inspection import MAX_COUNT

if TYPE_CHECKING:
    from ..result import Result

NO_GAIN = 1e-6  # of the doubt; less is a rounding error
COLUMNS = ["device", "bus", "line", "root_bus", "alone", "gain", "remaining"]


def worth_metering(result: Result | ResultData, meas: Any, n: int = 5, *, progress: bool | None = None) -> pd.DataFrame:
    """Up to `n` new devices that would narrow the impedances to the customers the most; each given those before.

    It weighs a meter at each customer without one, the station's voltage, and a monitor of P and Q on each outgoing
    cable. Each is taken to be as good as today's meters, and to read for as long as they have.

    Args:
        meas: The readings that the result was estimated from.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        In the order of installation: the `device`, its `bus`, a monitor's `line`, the `name` of that line or of the
        customer or bus, and `root_bus`. Then shares of today's doubt: that which the device should remove `alone`,
        its `gain` after those before it, and that `remaining`. It is empty if no device is lacking.
    """
    data = data_of(result)
    if not isinstance(n, Integral) or not 1 <= n <= MAX_COUNT:
        raise refusal("bad_option", f"n must be a whole number in 1 to {MAX_COUNT}, not {n!r}.")
    study = Study(data.net, meas, Assumptions(list(data.writer.type_names), power_factor=data.power_factor))
    parts = with_bar(study.parts(), len(study.trees), progress, "Weighing meters", "feeder")
    with threads():
        weighed = [_weigh(data, part, n) for part in parts if _has_estimate(data, part)]
    if not weighed:
        raise refusal("no_readings", "meas covers no feeder of this result. Pass the readings that it was made from.")
    total = sum(doubt for doubt, _ in weighed) or 1.0
    # Feeders are independent, so their lists are merged. A device never overtakes one that it counts on
    picks = [(min(p.gain for p in own[: k + 1]), pick) for _, own in weighed for k, pick in enumerate(own)]
    picks = sorted(picks, key=lambda ranked: -ranked[0])[:n]
    table = pd.DataFrame([vars(pick) for _, pick in picks], columns=COLUMNS)
    table = table.astype({"bus": int, "line": "Int64", "root_bus": int, "alone": float, "gain": float})
    table[["alone", "gain"]] /= total
    table["remaining"] = (1 - table.gain.cumsum()).clip(lower=0)
    table.insert(3, "name", _names(data, table))
    return table


@dataclass(frozen=True)
class _Pick:
    device: str
    bus: int
    line: int | None
    root_bus: int
    alone: float  # ohm squared
    gain: float


def _has_estimate(data: ResultData, part: Part) -> bool:
    if part.model is None or part.placement is None:
        return False
    return bool((data.draws.columns.get_indexer(part.placement.line) >= 0).all())


def _weigh(data: ResultData, part: Part, count: int) -> tuple[float, list[_Pick]]:
    """A feeder's doubt, and its best devices in turn."""
    assert part.model is not None
    feeder, doubt = part.model.feeder, _Doubt(data, part)
    fit, _ = screen(part.model, data.method._regress)
    today = {design: design.information() for design in Design.cases(fit)}
    chosen: list[Device] = []
    picks: list[_Pick] = []

    def gain(device: Device) -> float:
        removed = [doubt.removed(design.information([*chosen, device]) - known) for design, known in today.items()]
        return max(float(np.mean(removed)) - sum(pick.gain for pick in picks), 0.0)

    alone = {device: gain(device) for device in next(iter(today)).devices()}
    offers, fresh = dict(alone), set(alone)
    while offers and len(chosen) < count:
        # A meter's gain mostly shrinks as others come, so it is worked out again only if it leads (Minoux's lazy
        # greedy method). The devices at the station may gain from each other, and are few.
        best = max(offers, key=offers.__getitem__)
        if stale := [device for device in offers if device not in fresh and (device == best or device.kind != METER)]:
            offers |= {device: gain(device) for device in stale}
            fresh.update(stale)
            continue
        line = int(feeder.lines.label[feeder.first_line[best.chain]]) if best.kind == MONITOR else None
        picks.append(_Pick(best.kind, best.bus, line, feeder.root_bus, alone[best], offers.pop(best)))
        chosen.append(best)
        fresh.clear()
    return doubt.variance, [pick for pick in picks if pick.alone + pick.gain > NO_GAIN * doubt.variance]


class _Doubt:
    """The variance of r and x from the station to each customer of a feeder; with phases, of the loop."""

    def __init__(self, data: ResultData, part: Part) -> None:
        assert part.model is not None and part.placement is not None
        model, feeder, placement = part.model, part.model.feeder, part.placement
        drawn = data.draws.take(placement.line).ohm / placement.scale[:, None]
        if drawn.shape[2] != feeder.n_parts:
            raise refusal("bad_option", "Only one of result and meas has phases. Pass the result's own readings.")
        _, rows = np.unique(placement.position, return_index=True)
        ohm = np.array([feeder.chain_ohm(line_ohm) for line_ohm in drawn[:, rows]])
        ohm -= ohm.mean(0)
        # On a ring, a chain counts by the square of its share in the customer's current
        paths = model.distribution[0, np.unique(model.meters.node[model.meters.loaded])].real ** 2
        to_customers = paths @ (ohm if feeder.n_parts == 2 else (2 * ohm[..., :2] + ohm[..., 2:]) / 3)
        ohm, to_customers = ohm.reshape(len(ohm), -1), to_customers.reshape(len(ohm), -1)
        self.variance = float(to_customers.var(0).sum())
        axes, sizes, _ = np.linalg.svd(ohm.T / len(ohm) ** 0.5, full_matrices=False)
        self._root = axes * sizes  # of C
        halves = zip(np.array_split(ohm, 2), np.array_split(to_customers, 2), strict=True)
        self._first, self._second = (own.T @ theirs / max(len(own), 1) for own, theirs in halves)

    def removed(self, information: Floats) -> float:
        """By (n D, n D) further information."""
        pulled = information @ self._root
        seen, axes = np.linalg.eigh(self._root.T @ pulled)
        # Woodbury's identity, in the directions that gain by more than rounding errors
        gains = seen > 1e-9 * max(seen[-1], 1)
        directions = pulled @ axes[:, gains] / np.sqrt(seen[gains] * (1 + seen[gains]))
        return float(np.vdot(directions.T @ self._first, directions.T @ self._second))


def _names(data: ResultData, table: pd.DataFrame) -> list[str]:
    of_lines, of_buses = names(data.net, "line"), names(data.net, "bus")
    rows = zip(table.device, table.bus, table.line, customers(data.net, table.bus.to_numpy()), strict=True)
    return [
        of_lines[line] if device == MONITOR else (device == METER and customer) or of_buses[bus]
        for device, bus, line, customer in rows
    ]
