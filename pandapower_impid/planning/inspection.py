"""Which lines to look at in the field, so that the others become clear.

Doubt is variance over the joint samples. Knowing a line's type splits the samples into cells, and what it tells of
another line is the variance between the cells' means. Among hundreds of candidates, some would seem to tell much by
chance. So the cells' means are taken twice, from each half of the samples, and multiplied, which removes the bias;
and a gain counts only if it clearly beats the best that types shifted against their samples achieve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ..core.arrays import Floats, Ints
from ..core.estimate import IDENTIFIED
from ..execution.parts import with_bar
from ..findings import refusal
from ..results.data import ResultData, data_of
from ..tables import names

if TYPE_CHECKING:
    from ..result import Result

MAX_SAMPLES = 2000
MAX_COUNT = 50
SHIFTS = (0.2, 0.35, 0.5, 0.65, 0.8)  # of a cell's samples; a shift keeps their autocorrelation, a shuffle would not
MARGIN = 2.0  # over the best gain by chance
FEWEST = 5  # samples in each half of a cell, below which it is not split further
COLUMNS = ["own", "others", "remaining"]

Sampled = tuple[Ints, Ints, Floats | None]  # a feeder's lines, (samples, lines) types, and perhaps their impedances


def worth_inspecting(
    result: Result | ResultData, n: int = 5, *, target: Literal["type", "ohm"] = "type", progress: bool | None = None
) -> pd.DataFrame:
    """Up to `n` lines whose types, once known, would narrow the other lines the most; each given those before.

    Where no line tells anything of another, the one most in doubt itself comes next. A line that is
    identified is never named.

    Args:
        target: The doubt to narrow: about the lines' types, or about their impedances.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.

    Returns:
        By line, in the order of inspection: `name`, `std_type` and `probability`, and shares of today's doubt: that
        which the inspection should remove from the line itself (`own`) and from `others`, and that `remaining`.
    """
    data = data_of(result)
    if not isinstance(n, Integral) or not 1 <= n <= MAX_COUNT:
        raise refusal("bad_option", f"n must be a whole number in 1 to {MAX_COUNT}, not {n!r}.")
    if target not in ("type", "ohm"):
        raise refusal("bad_option", f"target must be 'type' or 'ohm', not {target!r}.")
    draws = data.draws
    kept = slice(None, None, -(-draws.count // MAX_SAMPLES))

    def samples(feeder: int) -> Sampled:
        _, block = draws.of_feeder(feeder)
        return block.lines, block.types[kept], block.ohm[kept, :, :2] if target == "ohm" else None

    picks = choose(samples, len(draws.blocks), n, progress)
    picks.index = pd.Index(picks.index, int, name="line")
    found = data.lines.loc[picks.index, ["std_type", "probability"]].join(picks).rename_axis("line")
    return found.assign(name=names(data.net, "line").reindex(found.index))


def choose(samples: Callable[[int], Sampled], feeders: int, count: int, progress: bool | None = False) -> pd.DataFrame:
    """Greedy picks among the lines of independent feeders. Only the samples of those with a pick stay in memory."""
    total, offers = 0.0, []
    for feeder in with_bar(range(feeders), feeders, progress, "Weighing inspections", "feeder"):
        doubt = _Doubt.of(*samples(feeder))
        total += doubt.variance
        offers.append(doubt.offer())
    remaining, doubts = total, dict[int, _Doubt]()
    rows: dict[int, Floats] = {}
    while len(rows) < count and any(offers):
        (others, own, place), at = max((offer, number) for number, offer in enumerate(offers) if offer)
        doubts[at] = doubts.get(at) or _Doubt.of(*samples(at))
        remaining = max(remaining - own - others, 0)
        rows[doubts[at].lines[place]] = np.array([own, others, remaining]) / total
        doubts[at].inspect(place)
        offers[at] = doubts[at].offer()
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS, dtype=float)


@dataclass
class _Doubt:
    """S samples of the L lines of one feeder that are in doubt, with K types and D numbers to narrow for each."""

    lines: Ints  # (L,)
    is_type: np.ndarray  # (S, L, K) float32
    values: np.ndarray  # (S, L, D) float32
    cell: Ints  # (S,) the same for samples that agree on all inspected lines

    @classmethod
    def of(cls, lines: Ints, types: Ints, ohm: Floats | None) -> _Doubt:
        varied = np.ptp(types, axis=0) > 0
        if ohm is not None:
            varied |= np.ptp(ohm, axis=0).any(1)
        columns = np.flatnonzero(varied)
        is_type = (types[:, columns, None] == np.unique(types[:, columns])).astype(np.float32)
        values = is_type if ohm is None else (ohm[:, columns] - ohm[:, columns].mean(0)).astype(np.float32)
        return cls(lines[columns], is_type, values, np.zeros(len(types), int))

    @property
    def variance(self) -> float:
        return float(self.values.var(0).sum())

    def inspect(self, place: int) -> None:
        self.cell = np.unique(
            self.cell * self.is_type.shape[2] + self.is_type[:, place].argmax(1), return_inverse=True
        )[1]

    def offer(self) -> tuple[float, float, int] | None:
        """The best next line: what it tells of the others and of itself, and its place. None if there is none."""
        others, own = np.zeros((1 + len(SHIFTS), len(self.lines))), np.zeros(len(self.lines))
        in_first = np.arange(len(self.cell)) < len(self.cell) // 2
        for cell in np.unique(self.cell) if len(self.lines) else ():
            rows = self.cell == cell
            own += rows.mean() * self._own_gain(rows)
            if min((rows & in_first).sum(), (rows & ~in_first).sum()) >= FEWEST:
                others += rows.mean() * self._gain_of_others(rows & in_first, rows & ~in_first)
        unsure = self.is_type.mean(0).max(1, initial=0) < IDENTIFIED
        if not len(open_lines := np.flatnonzero(unsure & (own > 1e-7 * self.variance))):
            return None
        credible = np.where(others[0] > MARGIN * max(others[1:].max(), 1e-6 * self.variance), others[0], 0)
        return max((float(credible[place]), float(own[place]), int(place)) for place in open_lines)

    def _own_gain(self, rows: np.ndarray) -> Floats:
        """(L,) the variance of each line's own values between its types."""
        is_type, values = self.is_type[rows], self.values[rows]
        sums = is_type.transpose(1, 2, 0) @ (values - values.mean(0)).transpose(1, 0, 2)
        return ((sums**2).sum(2) / np.maximum(is_type.sum(0), 1)).sum(1) / rows.sum()

    def _gain_of_others(self, first: np.ndarray, second: np.ndarray) -> Floats:
        """(1 + shifts, L) the gain of knowing each line, and the gains by chance."""
        a, b = (self.values[rows] - self.values[rows].mean(0) for rows in (first, second))
        in_a, in_b = self.is_type[first], self.is_type[second]
        count_a, count_b = in_a.sum(0), in_b.sum(0)
        weight = (count_a + count_b) / (len(a) + len(b)) / np.maximum(count_a * count_b, 1)
        products = a.reshape(len(a), -1) @ b.reshape(len(b), -1).T
        summed_over_b = (products @ in_b.reshape(len(b), -1)).reshape(in_a.shape)
        sums_b = in_b.transpose(1, 2, 0) @ b.transpose(1, 0, 2)

        gains = []
        for shift in (0, *SHIFTS):
            shifted = np.roll(in_a, int(shift * len(a)), axis=0)
            of_itself = ((shifted.transpose(1, 2, 0) @ a.transpose(1, 0, 2)) * sums_b).sum(2)
            gains.append((weight * (np.einsum("slk,slk->lk", shifted, summed_over_b) - of_itself)).sum(1))
        return np.array(gains)
