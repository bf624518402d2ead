"""What the user states about the meters, apart from their readings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ...findings import listing, refusal
from ..tracks import Source, Track

TIMINGS = ("spot", "start", "end")


@dataclass(frozen=True)
class Statements:
    """The timing of `p` and `v` by source, and what a negative power factor means."""

    timing: Mapping[Source, Mapping[str, str]] = field(default_factory=dict)
    negative_power_factor: str = ""

    def applied(self, track: Track) -> Track:
        """What is stated overrules what the table showed."""
        timing = {**track.timing, **self.timing.get(track.source, {})}
        return track._replace(timing=timing, negative_power_factor=self.negative_power_factor)


def check_timing(option: str, timing: Any) -> None:
    for value in dict(timing).values() if isinstance(timing, Mapping | pd.Series) else [timing] * (timing is not None):
        if not (isinstance(value, str) and value in TIMINGS):
            raise refusal(
                "bad_option",
                f"`{option}` is 'spot' for an instant, or 'start' or 'end' for a mean over the interval that starts or "
                f"ends at the stamp. It may also map meters or buses to these. {value!r} is none of them.",
            )


def by_source(option: str, timing: Mapping[str, str], names: Mapping[Source, Collection[str]]) -> dict[Source, str]:
    """The timing of each source that a key names. `names` lists the ID of each, and then its bus."""
    if unknown := timing.keys() - {name for own in names.values() for name in own}:
        raise refusal(
            "bad_option",
            f"`{option}` has the {listing('key', map(repr, sorted(unknown)))}, for which there are no readings. Use "
            "the IDs of meters, or buses that the readings or the table of meters name.",
        )
    return {source: timing[keys[0]] for source, own in names.items() if (keys := [k for k in own if k in timing])}
