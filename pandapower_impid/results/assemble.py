"""From the shares of the feeders to the tables of a result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..adapters.study import Study
from ..core.network.feeder import PAIR_NAMES
from ..findings import Finding
from ..tables import stacked, texts
from .buses import bus_table
from .draws import OHM_COLUMNS, Draws
from .places import line_places
from .records import are_placeholders
from .share import WITHHELD, Share
from .supply import Supply

LINE_COLUMNS = (
    *("std_type", "probability", "r_ohm", "x_ohm", "r_ohm_low", "r_ohm_high", "x_ohm_low", "x_ohm_high"),
    *("status", "reason", "recorded_std_type", "record_probability"),
)


@dataclass(eq=False, repr=False)
class Tables:
    lines: pd.DataFrame
    known_buses: pd.DataFrame | None  # None if the table is left to be worked out from the samples, on first use
    type_probabilities: pd.DataFrame
    feeders: pd.DataFrame
    meters: pd.DataFrame
    draws: Draws
    findings: tuple[Finding, ...]

    @property
    def three_wire_roots(self) -> set[int]:
        return set(self.meters.root_bus[self.meters.phase.isin(PAIR_NAMES)].tolist())


class Assembly:
    """Collects the shares of a study's feeders, in any order. Its `supply` follows the estimates as they come."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._names = study.catalogue.types.index
        self._shares: dict[int, Share] = {}
        self.supply = Supply(study.net, study.all_trees)

    def add(self, share: Share) -> None:
        self._shares[share.root_bus] = share
        if share.lines and share.root_bus in self.supply.feeding:
            self.supply.learn(share.root_bus, pd.DataFrame(share.lines).set_index("line"))

    @property
    def any_solved(self) -> bool:
        return any(share.lines for share in self._shares.values())

    @property
    def findings(self) -> tuple[Finding, ...]:
        found = [*self._study.findings, *(f for _, share in sorted(self._shares.items()) for f in share.findings)]
        return tuple(sorted(dict.fromkeys(found), key=lambda f: ("error", "warning", "info").index(f.severity)))

    def tables(self) -> Tables:
        net, shares = self._study.net, dict(sorted(self._shares.items()))
        solved = [share for share in shares.values() if share.lines]
        estimated = stacked([share.lines for share in solved]).set_index("line")
        rows = np.concatenate([share.probabilities for share in solved])
        probabilities = pd.DataFrame(rows, estimated.index, self._names).reindex(net.line.index)
        draws, of_buses = self._draws(solved, estimated), {share.root_bus: share.buses for share in solved}
        trees, left = self._study.all_trees, not all(of_buses.values())
        feeders = pd.DataFrame.from_dict({root: share.figures for root, share in shares.items()}, orient="index")
        return Tables(
            self._lines(estimated, probabilities),
            None if left else bus_table(net, trees, self.supply, draws.parts, of_buses),
            probabilities,
            feeders.rename_axis("root_bus"),
            stacked([share.meters for share in solved]).astype({"meter": object}),
            draws,
            self.findings,
        )

    def _lines(self, estimated: pd.DataFrame, probabilities: pd.DataFrame) -> pd.DataFrame:
        net = self._study.net
        left_out = self._study.outside_trees()
        for share in self._shares.values():
            left_out |= share.left_out
        lines = estimated.reindex(net.line.index)
        others = lines.index[~lines.index.isin(estimated.index)]
        lines.loc[others, ["status", "reason"]] = np.array([left_out[line] for line in others], object).reshape(-1, 2)
        lines["std_type"] = lines.std_type.astype(object).where(lines.std_type.notna(), None)

        records = texts(net.line, "std_type")
        lines["recorded_std_type"] = pd.Series([name or None for name in records], lines.index, object)
        candidates = self._study.catalogue.candidates
        tested = [name in candidates[line] for line, name in zip(lines.index, records, strict=True)]
        of_record = probabilities.to_numpy()[np.arange(len(lines)), self._names.get_indexer(records)]
        untyped = np.nan if are_placeholders(estimated.index.tolist(), self._study.line_data) else lines.agreement
        probability = pd.Series(of_record, lines.index).where(tested).fillna(untyped)
        lines["record_probability"] = probability.mask(lines.reason.isin(WITHHELD))
        lines = lines[[*LINE_COLUMNS, *lines.columns.intersection(OHM_COLUMNS[2:])]]
        return pd.concat([lines, line_places(net, self._study.trees)], axis=1)

    def _draws(self, solved: list[Share], estimated: pd.DataFrame) -> Draws:
        data = self._study.line_data
        return Draws(
            lines=estimated.index.to_numpy(),
            block=np.repeat(np.arange(len(solved)), [len(share.lines["line"]) for share in solved]),
            best_types=estimated.best_types.to_numpy(copy=True),
            length_std=data.length_std[data.rows(estimated.index.tolist())],
            connection_ohm=estimated.connection_ohm.to_numpy(copy=True),
            count=solved[0].n_samples,
            parts=len(estimated.columns.intersection(OHM_COLUMNS)),
            blocks=tuple(share.samples for share in solved if share.samples),
        )
