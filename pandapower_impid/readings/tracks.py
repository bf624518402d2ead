"""The form that readings have between the file and the table: one track per meter and phase."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..findings import Finding, Severity, listing

NO_PHASE = -1
PHASE_NAMES = ("a", "b", "c", "ab", "bc", "ca", "")  # by number
PAIRS = (3, 4, 5)
NAT = np.iinfo(np.int64).min
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


class Source(NamedTuple):
    """Where readings were taken, in the user's own words.

    `kind` is empty where the input says which of bus and meter it names. It is `either` for the label of a wide
    column (kept in `meter`), `position of N` for a `bus` that may count rows of `net.bus`, or the table of the net that
    `meter` indexes. `line` or `trafo` names the element into which the power or current flows from the bus; both are
    empty for a customer. Once a source is placed in a net, `bus`, `line` and `trafo` are indexes there.
    """

    bus: str = ""
    meter: str = ""
    kind: str = ""
    line: str = ""
    trafo: str = ""

    @property
    def element(self) -> tuple[str, str] | None:
        """The table and the label of what is fed, for a monitor."""
        return ("line", self.line) if self.line else ("trafo", self.trafo) if self.trafo else None

    def order(self) -> tuple[int, tuple[str, ...]]:
        """By the number of the bus, then by meter."""
        return len(self.bus), tuple(self)


class Channel(NamedTuple):
    """What a series of numbers measures.

    The powers `p`, `q` and `s` are in MW, Mvar and MVA, their energies in those times hours, `v` in volts and `i` in
    kA. The form `energy` is not yet known to be an `interval` or a `counter`, and a `spot` power yields to both. The
    form `span` holds the ns that each row's interval lasts, or 0 where the row does not say. `sign` is 1 for import,
    -1 for export and 0 for their balance. `part` tells apart the tariffs and quadrants that add up to part 0.
    """

    quantity: str
    form: str = "instant"
    sign: int = 0
    part: int = 0

    @property
    def group(self) -> str:
        """Its key in `Track.timing`."""
        return "v" if self.quantity in ("v", "pu") else "p"

    @property
    def span(self) -> "Channel":
        """The channel that holds the lengths of its intervals."""
        return Channel(self.quantity, "span", self.sign)


P, Q, VOLTS, PER_UNIT = Channel("p"), Channel("q"), Channel("v"), Channel("pu")
CURRENT, APPARENT, POWER_FACTOR = Channel("i"), Channel("s"), Channel("pf")


class Clock(NamedTuple):
    """What times count: steps, or nanoseconds on a wall clock or since the epoch, to be shown in `zone`."""

    kind: Literal["step", "wall", "utc"]
    zone: tzinfo | None = None
    lag: int = 0  # ns to add once the zone is applied: the hour that ends at 2:00 is known by its start

    def labels(self, times: np.ndarray) -> pd.Index:
        if self.kind == "step":
            return pd.Index(times, name="time")
        stamps = pd.DatetimeIndex(times.view("M8[ns]"), name="time")
        return stamps if self.kind == "wall" else stamps.tz_localize("UTC").tz_convert(self.zone or "UTC")


class Track(NamedTuple):
    """N readings of one meter on one phase. Tracks share arrays, so none is ever written to.

    `timing` says what a stamp means for `p` (P, Q and current) and for `v`: `spot` for an instant, `start` or `end`
    for a mean over the interval that starts or ends there. A key is absent where that is unknown.
    """

    source: Source
    phase: int
    clock: Clock
    time: np.ndarray  # (N,) int64, or float64 for fractional steps
    values: Mapping[Channel, np.ndarray]  # (N,) float64 each, NaN for no reading
    timing: Mapping[str, str] = {}
    negative_power_factor: str = ""  # what the user says it means
    dead_l2: bool = False  # the meter always shows 0 V on L2
    across: str = ""  # `pair` or `neutral`, where the voltage was given in volts and so tells which

    @property
    def filled(self) -> np.ndarray:
        """(N,) the rows that hold any reading."""
        return np.asarray(~np.isnan(list(self.values.values())).all(0))

    def rows(self, which: np.ndarray) -> "Track":
        return self._replace(time=self.time[which], values={key: data[which] for key, data in self.values.items()})

    def only(self, *channels: Channel) -> "Track":
        return self._replace(values={key: data for key, data in self.values.items() if key in channels})

    def at(self, time: np.ndarray, channel: Channel) -> np.ndarray:
        """The values at other times, and NaN where there is none. The track's own times must be sorted."""
        rows = np.searchsorted(self.time, time).clip(max=len(self.time) - 1)
        return np.where(self.time[rows] == time, self.values[channel][rows], np.nan)

    def holding(self, values: Mapping[Channel, np.ndarray]) -> "Track":
        """This track with other values, less the channels that are empty."""
        return self._replace(values={key: data for key, data in values.items() if not is_empty(data)})


@dataclass(frozen=True)
class Options:
    """What the user said about the input; see `read_measurements`."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    zone: tzinfo | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    good_flags: tuple[str, ...] | None = None
    multiply: bool | None = None
    timing: Mapping[str, str] = field(default_factory=dict)  # as far as it is stated for all meters alike
    # Filled while reading:
    ratios: dict[str, dict[str, float]] = field(default_factory=dict)  # by meter, from the table of meters
    uses: dict[str, dict[str, str]] = field(default_factory=dict, repr=False)  # by table and column, in words
    met: set[str] = field(default_factory=set, repr=False)  # the names in `columns` that the input was seen to have


def about(code: str, severity: Severity, message: str, sources: Iterable[Source], times: Iterable = ()) -> Finding:
    """A finding whose message opens with the meters or buses concerned."""
    concerned = list(dict.fromkeys(sources))
    buses = [int(source.bus) for source in concerned if source.bus.isdecimal()]
    return Finding(code, severity, f"At {named(concerned)}: {message}", buses=tuple(buses), times=tuple(times))


def named(sources: list[Source]) -> str:
    """`meters A, B and bus 3`."""
    groups = {"meter": [s.meter for s in sources if s.meter], "bus": [s.bus for s in sources if not s.meter]}
    return " and ".join(listing(noun, labels) for noun, labels in groups.items() if labels)


def is_empty(values: np.ndarray) -> bool:
    return not len(values) or (math.isnan(values[0]) and bool(np.isnan(values).all()))


def in_order(tracks: Iterable[Track]) -> list[Track]:
    return sorted(tracks, key=lambda track: (track.source.order(), track.phase))


def by_meter(tracks: Iterable[Track]) -> list[list[Track]]:
    meters = defaultdict(list)
    for track in tracks:
        meters[track.source].append(track)
    return list(meters.values())


def side_by_side(tracks: list[Track]) -> Track:
    """One track from sorted ones that hold different channels."""
    time = all_times(tracks)
    values = {channel: track.at(time, channel) for track in tracks for channel in track.values}
    timing = {c.group: track.timing[c.group] for track in tracks for c in track.values if c.group in track.timing}
    return tracks[0]._replace(time=time, values=values, timing=timing)


def all_times(tracks: Iterable[Track]) -> np.ndarray:
    """The sorted union of the tracks' times."""
    distinct: list[np.ndarray] = []
    for track in tracks:
        if not distinct or not np.array_equal(track.time, distinct[-1]):
            distinct.append(track.time)
    return np.sort(pd.unique(np.concatenate(distinct))) if distinct else np.empty(0, np.int64)
