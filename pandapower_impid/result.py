"""The answer of `estimate_impedances`."""

from __future__ import annotations

import warnings
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from .core.solve import Method
from .findings import Finding, ImpidWarning
from .results.data import STATUSES, HoldsData, ResultData
from .results.samples import Samples, SolutionNets
from .tables import Net

if TYPE_CHECKING:
    import geopandas

T = TypeVar("T")


class _OfData(Generic[T]):
    """An attribute of a `Result` that is kept on its `ResultData`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: Result | None, owner: type) -> T:
        return self if result is None else getattr(result._data, self._name)  # type: ignore[return-value]

    def __set__(self, result: Result, value: T) -> None:
        setattr(result._data, self._name, value)


class Result(HoldsData):
    """Which cable types fit the readings, how sure that is, and nets to plan with.

    It comes from `estimate_impedances` or `load_result`; its constructor is not public.

    Attributes:
        lines: Indexed like `net.line`: the most probable type, its probability, the impedance with its range,
            a status with its reason, the probability of the record, and the line's station and outgoing cable.
        buses: Indexed like `net.bus`: the impedance from the station and the short-circuit current, with ranges.
            Readings by phase add the fault loop through the neutral.
        type_probabilities: Lines by types. What a row lacks to 1 is a cable outside the library.
        findings: All that was noticed, errors first.
        feeders: By root bus: the `verdict` ("sound", "impedances only" or "unreliable") with its `reason`, the voltage
            error on held-out days beside a regression's, and the noise that was learned from the readings.
        meters: One row per meter and phase: its noise, gain error, residual, spikes and `connection_ohm`.
        method: The `Posterior` or `Polytope` that was used.
    """

    lines = _OfData[pd.DataFrame]()
    buses = _OfData[pd.DataFrame]()
    type_probabilities = _OfData[pd.DataFrame]()
    findings = _OfData[tuple[Finding, ...]]()
    feeders = _OfData[pd.DataFrame]()
    meters = _OfData[pd.DataFrame]()
    method = _OfData[Method]()

    def __init__(self, data: ResultData) -> None:
        self._data = data

    @cached_property
    def samples(self) -> Samples:
        """Equally weighted joint samples of the impedances."""
        return Samples(self._data.draws, self.lines.index)

    def audit(self, threshold: float | None = None) -> pd.DataFrame:
        """The lines whose record is probably wrong, worst first, with the likelier type.

        A record is doubted if its probability is below `threshold` and another type is likelier. Types within 2 % of
        each other count as one. The default is 0.5. It is 0.01 for `Polytope`, whose shares only tell what is
        possible, and for a record that states an impedance but no type.

        A feeder whose verdict is not "sound" has no line here, and a warning gives the reason.
        """
        for root, trust in self._data.distrusted.items():
            message = f"The audit leaves out the feeder at bus {root}, since {trust.reason}."
            warnings.warn(f"[poor_fit] {message}", ImpidWarning, stacklevel=2)
        return self._data.audit(threshold)

    def best_net(self) -> Net:
        """A copy of the net with the most probable joint assignment of types.

        A line outside the library gets its fitted impedance. Unobserved and skipped lines stay as they were.
        """
        return self._data.best_net()

    def calibrated_net(self) -> Net:
        """A copy of the net with the fitted per-km impedances: the best one for predicting voltages."""
        return self._data.calibrated_net()

    def solution_nets(self, n: int | None = None) -> SolutionNets:
        """Up to `n` (by default 10) alternative nets that together represent the samples, weightiest first."""
        return self._data.solution_nets(n)

    def validate(self, meas: Any, *, n: int = 3, max_snapshots: int = 48) -> pd.DataFrame:
        """Voltage errors by pandapower's own power flow, per meter and net, beside those of the input net.

        Args:
            meas: Readings in any form that `estimate_impedances` takes, best of other days than were fitted.
            n: The number of solution nets to include, besides the best and the calibrated net.
            max_snapshots: Longer series are represented by this many snapshots, from light to heavy load.
        """
        from .studies.validation import validate

        return validate(self._data, meas, n, max_snapshots)

    def to_geodataframe(self, crs: Any = None) -> geopandas.GeoDataFrame:
        """`lines` with the geometry of the net's `geo` columns, whose coordinate reference system is `crs`.

        If the net states its own in `net.crs`, as those from `net_from_layers` do, `crs` is one to convert to.
        """
        from .gis.export import to_geodataframe

        return to_geodataframe(self._data, crs)

    def write_layer(self, path: str | PathLike[str], *, crs: Any = None, overwrite: bool = False) -> Path:
        """Write lines, customers, stations and findings as a styled GeoPackage (.gpkg), or the lines as .geojson."""
        from .gis.export import write_layer

        return write_layer(self._data, Path(path), crs, overwrite)

    def report(self, path: str | PathLike[str], *, meas: Any = None, overwrite: bool = False) -> Path:
        """Write one HTML file that works offline. With `meas`, it includes their validation by pandapower."""
        from .report import write_report

        return write_report(self._data, Path(path), meas, overwrite)

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
        """Write everything to a folder, in open formats, for `load_result`."""
        from .results.storage import save_result

        return save_result(self._data, Path(folder), overwrite)

    def __repr__(self) -> str:
        counts = self.lines.status.value_counts()
        statuses = ", ".join(f"{counts[s]} {s.replace('_', ' ')}" for s in STATUSES if s in counts)
        feeders = f"{len(self.feeders)} feeder{'s' * (len(self.feeders) != 1)}"
        rows = [f"{type(self.method).__name__} result for {len(self.lines)} lines in {feeders}: {statuses}"]
        rows += [
            f"  {trust.verdict}: the feeder at bus {root}, since {trust.reason}"
            for root, trust in self._data.distrusted.items()
        ]
        if records := self.lines.record_probability[self.lines.status != "unobserved"].count():
            rows.append(f"  records: {len(self._data.audit())} of {records} doubted")
        codes = dict.fromkeys(f"{finding.code} ({finding.severity})" for finding in self.findings)
        return "\n".join([*rows, f"  findings: {', '.join(codes) or 'none'}"])


def load_result(folder: str | PathLike[str]) -> Result:
    """The result that `Result.save` or `impid estimate` wrote to `folder`.

    Raises:
        ImpidError: If the folder holds no result, a damaged one, or one in the format of a later release.
    """
    from .results.storage import read_result

    return Result(read_result(Path(folder).expanduser()))
