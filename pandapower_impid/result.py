"""The answer of `estimate_impedances`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from .adapters.assemble import OHM_COLUMNS, Draws, Tables
from .adapters.tables import Net
from .adapters.writeback import Writer
from .core.arrays import Floats, Ints
from .core.network.feeder import NO_TYPE
from .core.solve import Method
from .findings import refusal

if TYPE_CHECKING:
    import geopandas

STATUSES = ("identified", "ambiguous", "not_in_library", "unobserved", "skipped")


class Result:
    """Which cable types fit the readings, how sure that is, and nets to plan with.

    It comes from `estimate_impedances` or `load_result`; its constructor is not public.

    Attributes:
        lines: Indexed like `net.line`: the most probable type, its probability, the impedance with its range,
            a status with its reason, and the probability of the recorded type.
        type_probabilities: Lines by types. What a row lacks to 1 is a cable outside the library.
        findings: All that was noticed, errors first.
        feeders: By root bus: the number of lines, and the noise that was learned from the readings.
        meters: One row per meter and phase: its noise, gain error, residual and number of spikes.
        method: The `Posterior` or `Polytope` that was used.
    """

    def __init__(self, tables: Tables, writer: Writer, method: Method, power_factor: float) -> None:
        self.lines = tables.lines
        self.type_probabilities = tables.type_probabilities
        self.findings = tables.findings
        self.feeders = tables.feeders
        self.meters = tables.meters
        self.method = method
        self._draws = tables.draws
        self._writer = writer
        self._power_factor = power_factor

    @cached_property
    def samples(self) -> Samples:
        """Equally weighted joint samples of the impedances."""
        return Samples(self._draws, self.lines.index)

    def audit(self, threshold: float | None = None) -> pd.DataFrame:
        """The lines whose record is probably wrong, worst first, with the likelier type.

        A record and the types within 2 % of it must together be less probable than `threshold`, and than the
        likeliest type. The default is 0.5; for `Polytope`, whose shares only tell what is possible, it is 0.01.
        """
        threshold = self.method._DOUBTED if threshold is None else threshold
        lines = self.lines[self.lines.record_probability.notna() & (self.lines.status != "unobserved")]
        probabilities = self.type_probabilities.loc[lines.index]
        alike = self._writer.near_identical()[probabilities.columns.get_indexer(lines.recorded_std_type)]
        as_recorded = (probabilities * alike).sum(axis=1)
        doubted = lines[(as_recorded < threshold) & (as_recorded < lines.probability.fillna(1))]
        columns = ["recorded_std_type", "record_probability", "std_type", "probability", "status", "r_ohm", "x_ohm"]
        return doubted.sort_values(["record_probability", "probability"], ascending=[True, False])[columns]

    def best_net(self) -> Net:
        """A copy of the net with the most probable joint assignment of types.

        A line outside the library gets its fitted impedance. Unobserved and skipped lines stay as they were.
        """
        lines, ohm, observed = self._observed()
        return self._writer.with_types(lines, self._draws.best_types[observed], ohm)

    def calibrated_net(self) -> Net:
        """A copy of the net with the fitted per-km impedances: the best one for predicting voltages."""
        lines, ohm, _ = self._observed()
        types = self.type_probabilities.columns.get_indexer(self.lines.std_type.loc[lines])
        return self._writer.with_impedances(lines, types, ohm)

    def solution_nets(self, n: int | None = None) -> SolutionNets:
        """Up to `n` (by default 10) alternative nets that together represent the samples, weightiest first."""
        if n is not None and n < 1:
            raise refusal("bad_option", f"n must be at least 1, not {n}.")
        draws = self._draws
        # Samples that differ by less than their nets would show are one solution
        as_typed = (draws.types != NO_TYPE) & (draws.length_std == 0)
        ohm = np.where(as_typed[..., None], self._writer.type_ohm(draws.lines, draws.types), draws.ohm)
        return SolutionNets(self._writer, draws, *self.method._thin(ohm.reshape(len(ohm), -1), n))

    def validate(self, meas: Any, *, n: int = 3, max_snapshots: int = 48) -> pd.DataFrame:
        """Voltage errors by pandapower's own power flow, per meter and net, beside those of the input net.

        Args:
            meas: Readings in any form that `estimate_impedances` takes, best of other days than were fitted.
            n: The number of solution nets to include, besides the best and the calibrated net.
            max_snapshots: Longer series are represented by this many snapshots, from light to heavy load.
        """
        from .studies.validation import validate

        return validate(self, meas, n, max_snapshots)

    def to_geodataframe(self, crs: Any = None) -> geopandas.GeoDataFrame:
        """`lines` with the geometry of the net's `geo` columns, whose coordinate reference system is `crs`.

        If the net states its own in `net.crs`, as those from `net_from_layers` do, `crs` is one to convert to.
        """
        from .gis.export import to_geodataframe

        return to_geodataframe(self, crs)

    def write_layer(self, path: str | PathLike[str], *, crs: Any = None, overwrite: bool = False) -> Path:
        """Write `to_geodataframe(crs)` for a GIS, as GeoPackage (.gpkg) or GeoJSON (.geojson)."""
        from .gis.export import write_layer

        return write_layer(self, Path(path), crs, overwrite)

    def report(self, path: str | PathLike[str], *, meas: Any = None, overwrite: bool = False) -> Path:
        """Write one HTML file that works offline. With `meas`, it includes their validation by pandapower."""
        from .report import write_report

        return write_report(self, Path(path), meas, overwrite)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write everything to a folder, in open formats, for `load_result`."""
        from .storage import save_result

        return save_result(self, Path(folder), overwrite)

    def __repr__(self) -> str:
        counts = self.lines.status.value_counts()
        statuses = ", ".join(f"{counts[s]} {s.replace('_', ' ')}" for s in STATUSES if s in counts)
        feeders = f"{len(self.feeders)} feeder{'s' * (len(self.feeders) != 1)}"
        rows = [f"{type(self.method).__name__} result for {len(self.lines)} lines in {feeders}: {statuses}"]
        if records := self.lines.record_probability.count():
            rows.append(f"  records: {len(self.audit())} of {records} doubted")
        codes = dict.fromkeys(f"{finding.code} ({finding.severity})" for finding in self.findings)
        return "\n".join([*rows, f"  findings: {', '.join(codes) or 'none'}"])

    def _observed(self) -> tuple[Ints, Floats, np.ndarray]:
        """The lines that the readings depend on, their fitted impedances, and their mask among the draws."""
        rows = self.lines.loc[self._draws.lines]
        observed = (rows.status != "unobserved").to_numpy()
        ohm = rows[list(OHM_COLUMNS[: self._draws.ohm.shape[2]])].to_numpy(float)
        return self._draws.lines[observed], ohm[observed], observed


def require_result(result: object) -> None:
    """For functions that sit beside pandapower's, which take a net first."""
    if not isinstance(result, Result):
        raise refusal("bad_option", f"This takes what estimate_impedances returns, not a {type(result).__name__}.")


@dataclass(frozen=True, repr=False, eq=False)
class Samples:
    """Tables of samples by lines; NaN for a line without an estimate."""

    _draws: Draws
    _lines: pd.Index

    @cached_property
    def r_ohm(self) -> pd.DataFrame:
        return self._table(0)

    @cached_property
    def x_ohm(self) -> pd.DataFrame:
        return self._table(1)

    @cached_property
    def r0_ohm(self) -> pd.DataFrame:
        return self._table(2)

    @cached_property
    def x0_ohm(self) -> pd.DataFrame:
        return self._table(3)

    def __repr__(self) -> str:
        count, lines, parts = self._draws.ohm.shape
        return f"{count} samples of {', '.join(OHM_COLUMNS[:parts])} for {lines} lines"

    def _table(self, part: int) -> pd.DataFrame:
        if part >= self._draws.ohm.shape[2]:
            raise AttributeError(f"there are samples of {OHM_COLUMNS[part]} only for readings by phase")
        table = pd.DataFrame(self._draws.ohm[:, :, part], columns=self._draws.lines, copy=True)
        return table.reindex(columns=self._lines).rename_axis("sample")


class SolutionNets(Sequence[Net]):
    """Alternative nets, each built when it is asked for.

    `weights` holds the share of the samples that each net stands for; a net carries its own as `net.weight`.
    Where lengths are uncertain, a net has the lengths of its sample too, so that it reproduces the readings.
    """

    def __init__(self, writer: Writer, draws: Draws, rows: Ints, weights: Floats) -> None:
        self.weights = weights
        self._writer, self._draws, self._rows = writer, draws, rows

    def __len__(self) -> int:
        return len(self._rows)

    @overload
    def __getitem__(self, at: int) -> Net: ...

    @overload
    def __getitem__(self, at: slice) -> SolutionNets: ...

    def __getitem__(self, at: int | slice) -> Net:
        if isinstance(at, slice):
            return SolutionNets(self._writer, self._draws, self._rows[at], self.weights[at])
        draws, row = self._draws, self._rows[at]
        types, ohm = draws.types[row], draws.ohm[row]
        nominal = self._writer.type_ohm(draws.lines, types)[:, :2]
        stretch = (ohm[:, :2] * nominal).sum(1) / (nominal**2).sum(1)
        stretch[(types == NO_TYPE) | (draws.length_std == 0)] = 1
        net = self._writer.with_types(draws.lines, types, ohm, stretch)
        net["weight"] = float(self.weights[at])
        return net

    def __repr__(self) -> str:
        return f"{len(self)} solution net{'s' * (len(self) != 1)} with weights {np.round(self.weights, 3).tolist()}"
