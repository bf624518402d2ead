"""What the screening concludes, before it is put into words."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import compress
from typing import Any


class Kind(Enum):
    # Corrected
    POWER_SIGN = auto()
    REACTIVE_SIGN = auto()
    SHIFT = auto()
    STUCK = auto()
    SWAP = auto()
    WRONG_BUS = auto()
    WRONG_PHASE = auto()
    INFERRED_PHASE = auto()
    UNMETERED_LOAD = auto()
    LINE_CHANGED = auto()
    ZERO_Q = auto()
    METER_FACTOR = auto()
    ODD_VOLTAGE = auto()
    WRONG_LENGTH = auto()
    WRONG_PIN = auto()
    # Refused
    FEEDER_FACTOR = auto()
    HUGE_POWER = auto()
    HUGE_DROPS = auto()
    DUMMY_LENGTHS = auto()
    MISSING_PHASES = auto()
    # Doubted
    POSSIBLE_FACTOR = auto()
    NEGATIVE_REACTANCE = auto()
    ONE_STEP = auto()
    FEW_STEPS = auto()
    CROSS_TALK = auto()
    NEGATIVE_LINES = auto()
    KINSHIP = auto()
    ABOVE_STATED_NOISE = auto()
    VOLTAGE_NOISE = auto()
    POWER_NOISE = auto()
    LOST_SNAPSHOTS = auto()
    PILED_SPIKES = auto()
    # Noted
    SPIKES = auto()
    DROPPED_SNAPSHOTS = auto()
    OUTAGE = auto()


@dataclass(frozen=True)
class Verdict:
    kind: Kind
    columns: tuple[int, ...] = ()  # of `Meters`
    lines: tuple[int, ...] = ()  # positions in `Lines`
    times: tuple[Any, ...] = ()
    facts: dict[str, Any] = field(default_factory=dict)  # those that the kind's sentence names

    @classmethod
    def of(
        cls, kind: Kind, columns: Iterable = (), lines: Iterable = (), times: Iterable = (), **facts: Any
    ) -> "Verdict":
        return cls(kind, tuple(map(int, columns)), tuple(map(int, lines)), tuple(times), facts)

    def beyond(self, known: "Verdict") -> "Verdict":
        """Without the meters of `known`, if this is the same verdict on more meters."""
        alike = all(known.facts.get(name) == fact for name, fact in self.facts.items() if name != "phases")
        if known.kind != self.kind or not alike or not set(known.columns) < set(self.columns):
            return self
        new = [column not in known.columns for column in self.columns]
        phases = {"phases": tuple(compress(self.facts["phases"], new))} if "phases" in self.facts else {}
        times = self.times[len(known.times) :]
        return Verdict.of(self.kind, compress(self.columns, new), self.lines, times, **self.facts | phases)


class RefusalError(Exception):
    """The feeder can have no estimate."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict)
        self.verdict = verdict
