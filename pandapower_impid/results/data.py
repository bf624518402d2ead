"""All that a result holds, as the plain object that the report, the storage, the layers and the studies work on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..adapters.assumptions import heating
from ..adapters.writeback import Writer
from ..core.arrays import NO_TYPE, Bools, Floats, Ints
from ..core.estimate import IDENTIFIED
from ..core.polytope import Polytope
from ..core.solve import Method
from ..core.trust import NO_ESTIMATE, SOUND, Trust
from ..findings import refusal
from ..tables import Net, numbers
from .assemble import Tables
from .buses import from_draws, tail_of
from .draws import Block
from .samples import SolutionNets
from .share import WITHHELD

STATUSES = ("identified", "ambiguous", "not_in_library", "unobserved", "skipped")
RULED_OUT = 0.01  # the probability below which a record is doubted that the fit did not count as evidence
AUDIT_COLUMNS = [
    *("recorded_std_type", "record_probability", "std_type", "probability", "status", "r_ohm", "x_ohm"),
    *("recorded_r_ohm", "name", "root_bus", "root_name", "outgoing_line", "outgoing_name"),
]


@dataclass(eq=False, repr=False)
class ResultData(Tables):
    """`Result` is the public face of this, and describes the members that the two share."""

    writer: Writer
    method: Method
    power_factor: float

    @property
    def net(self) -> Net:
        """The input net. It is shared, so copy it before any change."""
        return self.writer.net

    @cached_property
    def buses(self) -> pd.DataFrame:
        if self.known_buses is not None:
            return self.known_buses
        return from_draws(self.net, self.lines, self.draws, tail_of(self.method), self.three_wire_roots)

    @property
    def spans_samples(self) -> bool:
        """Whether the samples only tell what is possible, so that a range spans all of them."""
        return isinstance(self.method, Polytope)

    @property
    def distrusted(self) -> dict[int, Trust]:
        """By root bus, the feeders that have an estimate but not a sound one, the unreliable first."""
        feeders = self.feeders.reindex(columns=["verdict", "reason"]).dropna()  # the first releases gave no verdict
        feeders = feeders[(feeders.verdict != SOUND) & (feeders.reason != NO_ESTIMATE)]
        found = {root: Trust(verdict, reason) for root, verdict, reason in feeders.itertuples()}
        return dict(sorted(found.items(), key=lambda item: item[1].rank))

    @property
    def assumed(self) -> pd.Series:
        """By line: its type is near certain, but by the records and the lines around it, and not by the readings."""
        lines = self.lines
        return (lines.status == "ambiguous") & (lines.probability >= IDENTIFIED) & ~lines.reason.isin(WITHHELD)

    @property
    def r_ohm_from_root(self) -> pd.Series:
        """By line, the resistance from the station to its far end; NaN for a line without an estimate."""
        ends = [self.buses.r_ohm.reindex(self.net.line[end]).to_numpy() for end in ("from_bus", "to_bus")]
        return pd.Series(np.maximum(*ends), self.lines.index).where(self.lines.r_ohm.notna())

    @property
    def recorded_r_ohm(self) -> pd.Series:
        """By line, its resistance in the input net, at the temperature of the readings."""
        return self.per_km_scale.r_ohm * numbers(self.net.line, "r_ohm_per_km")

    @property
    def per_km_scale(self) -> pd.DataFrame:
        """By line, the factors from a type's values per km to the line's `r_ohm` and `x_ohm`."""
        km = numbers(self.net.line, "length_km") / numbers(self.net.line, "parallel", 1)
        return pd.DataFrame({"r_ohm": km * heating(self.net, self.writer.temperature_c), "x_ohm": km})

    def audit(self, threshold: float | None = None) -> pd.DataFrame:
        lines = self.lines.assign(recorded_r_ohm=self.recorded_r_ohm)
        lines = lines[lines.record_probability.notna() & (lines.status != "unobserved")]
        named = lines.recorded_std_type.notna()
        probabilities = self.type_probabilities.loc[lines.index]
        alike = self.writer.near_identical()[probabilities.columns.get_indexer(lines.recorded_std_type)]
        as_recorded = (probabilities * alike).sum(axis=1).where(named, lines.record_probability)
        limit = np.where(named, self.method._DOUBTED, RULED_OUT) if threshold is None else threshold
        doubted = lines[(as_recorded < limit) & (as_recorded < lines.probability.fillna(1))]
        return doubted.sort_values(["record_probability", "probability"], ascending=[True, False])[AUDIT_COLUMNS]

    def given_net(self) -> Net:
        """A copy of the input net, set up for a power flow as the written nets are."""
        return self.writer._copy()

    def best_net(self) -> Net:
        lines, ohm, observed = self._observed()
        return self.writer.with_types(lines, self.draws.best_types[observed], ohm)

    def calibrated_net(self) -> Net:
        lines, ohm, _ = self._observed()
        types = self.type_probabilities.columns.get_indexer(self.lines.std_type.loc[lines])
        return self.writer.with_impedances(lines, types, ohm)

    def solution_nets(self, n: int | None = None) -> SolutionNets:
        if n is not None and n < 1:
            raise refusal("bad_option", f"n must be at least 1, not {n}.")
        draws = self.draws

        def as_shown(own: slice, block: Block) -> Floats:
            """Samples that differ by less than their nets would show are one solution."""
            as_typed = (block.types != NO_TYPE) & (draws.length_std[own] == 0) & (draws.connection_ohm[own] == 0)
            return np.where(as_typed[..., None], self.writer.type_ohm(block.lines, block.types), block.ohm)

        return SolutionNets(self.writer, draws, *self.method._thin(draws.points(as_shown), n))

    def _observed(self) -> tuple[Ints, Floats, Bools]:
        """The lines that the readings depend on, their fitted impedances, and their mask among the draws."""
        observed = (self.lines.status.loc[self.draws.lines] != "unobserved").to_numpy()
        return self.draws.lines[observed], self.draws.fitted(self.lines)[observed], observed


class HoldsData:
    """What `Result` is to the modules that it builds on."""

    _data: ResultData


def data_of(result: HoldsData | ResultData) -> ResultData:
    """What a result holds. Public functions sit beside pandapower's, which take a net first, so this checks."""
    if not isinstance(result, HoldsData | ResultData):
        raise refusal("bad_option", f"This takes what estimate_impedances returns, not a {type(result).__name__}.")
    return result._data if isinstance(result, HoldsData) else result
