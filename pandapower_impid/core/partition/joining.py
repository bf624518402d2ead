"""From what is found for each bundle of cables to what holds for their station."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...findings import Finding, listing
from ..arrays import Ints
from ..estimate import Estimate
from ..measurement.meters import Meters
from ..network.feeder import Feeder
from ..screening.wording import ALL_METERS
from .bundles import Bundle

WORST = {"converged": np.min, "snapshots": np.max}  # of the other figures, a station has the mean of its lines'


def joined_estimate(parts: list[Bundle], estimates: list[Estimate]) -> Estimate:
    """Without findings and meters. The bundles' samples are independent, so any pairing of them is a joint sample."""
    if len(parts) == 1:
        return replace(estimates[0], findings=(), meters={})
    lines = [part.lines for part in parts]

    def by_line(name: str, axis: int = 0) -> NDArray:
        return placed(lines, [getattr(estimate, name) for estimate in estimates], axis)

    figures: dict[str, float | str] = {}
    for name in estimates[0].figures:
        values = np.ma.masked_invalid([estimate.figures[name] for estimate in estimates])
        mean = WORST[name](values) if name in WORST else np.ma.average(values, weights=list(map(len, lines)))
        figures[name] = np.ma.filled(mean, np.nan).item()
    return Estimate(
        types=by_line("types", 1),
        ohm=by_line("ohm", 1),
        probability=by_line("probability"),
        best_types=by_line("best_types"),
        mean_ohm=by_line("mean_ohm"),
        low_ohm=by_line("low_ohm"),
        high_ohm=by_line("high_ohm"),
        figures=figures,
        connection_ohm=by_line("connection_ohm"),
    )


def placed(places: list[Ints], values: list[NDArray], axis: int = 0) -> NDArray:
    """One array from the bundles' own. Of a place that several hold, the first one's value counts.

    Values beyond a bundle's places are dropped: they are of columns that were added for its fit.
    """
    starts = np.cumsum([0, *(own.shape[axis] for own in values)])
    sources = np.concatenate([start + np.arange(len(own)) for start, own in zip(starts, places, strict=False)])
    return np.concatenate(values, axis).take(sources[np.unique(np.concatenate(places), return_index=True)[1]], axis)


def joined_findings(feeder: Feeder, parts: list[tuple[Bundle, list[Finding]]]) -> list[Finding]:
    """Those in the same words are one. If it speaks of the feeder but holds for some bundles only, it names those."""
    found: dict[tuple[str, str], list[tuple[Bundle, Finding]]] = {}
    for part, own in parts:
        for finding in own:
            found.setdefault((finding.code, finding.message), []).append((part, finding))

    def joined(alike: list[tuple[Bundle, Finding]]) -> Finding:
        where, each = zip(*alike, strict=True)
        labels = {name: sum((getattr(own, name) for own in each), ()) for name in ("buses", "lines")}
        finding = replace(each[0], **labels, times=tuple(dict.fromkeys(time for own in each for time in own.times)))
        heads = np.concatenate([part.chains[feeder.upstream[part.chains] == part.root] for part in where])
        heads = heads[np.diff(feeder.first_line)[heads] > 0]
        of_feeder = finding.buses == (feeder.root_bus,) or ALL_METERS in finding.message
        if not of_feeder or len(where) >= len(parts) or not len(heads):
            return finding
        first = listing("line", feeder.lines.label[feeder.first_line[heads]], 12)
        return replace(finding, message=f"{finding.message} This was found from {first} onwards.")

    return list(map(joined, found.values()))


def as_repaired(given: Meters, parts: list[Bundle], repaired: list[Meters]) -> Meters:
    """The station's readings, with the customers' powers and phases as the screening of each bundle has left them."""
    if len(parts) == 1:
        return repaired[0]
    p_mw, q_mvar, phase = given.p_mw.copy(), given.q_mvar.copy(), given.phase.copy()
    for part, own in zip(parts, repaired, strict=True):
        customers = np.flatnonzero(given.loaded[part.columns[part.columns < len(given.bus)]])
        cells = np.ix_(np.searchsorted(given.time, own.time), part.columns[customers])
        p_mw[cells], q_mvar[cells] = own.p_mw[:, customers], own.q_mvar[:, customers]
        phase[part.columns[customers]] = own.phase[customers]
    return replace(given, p_mw=p_mw, q_mvar=q_mvar, phase=phase)
