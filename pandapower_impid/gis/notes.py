"""What is noticed about the features of GIS layers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import shapely

from ..findings import Finding, Severity, listing

# By code: the severity, and the message in which {} stands for the features
MESSAGES: dict[str, tuple[Severity, str]] = {
    "bad_geometry": (
        "warning",
        "Left out for lack of a usable geometry: {}. Cables must be lines, and all else single points.",
    ),
    "duplicate_feature": (
        "warning",
        "Left out as a repetition: {}. If two cables really run in parallel, set net.line.parallel.",
    ),
    "repeated_id": ("warning", "The same ID stands at several places: {}. Its meter fits only one; correct the IDs."),
    "no_id": ("warning", "There is no ID for {}, so no meter can be mapped by name. Add it, or set id_column."),
    "unknown_type": (
        "warning",
        "The recorded type of {} is not known, so the line has a placeholder impedance. Add the type with std_types.",
    ),
    "no_type": (
        "info",
        "There is no recorded type for {}, so the line has a placeholder impedance until it is estimated.",
    ),
    "heights_ignored": ("info", "Lengths are measured in plan; the heights of {} are not used."),
    "assumed_service": (
        "info",
        "A straight service line to the nearest cable is assumed for {}. Give such lines a large length_std.",
    ),
    "loose_point": (
        "warning",
        "No cable is within the tolerance of {}, left out of the net. Move the point, or raise tolerance_m or, "
        "for customers, max_service_m.",
    ),
    "loose_end": ("info", "Nothing is connected to one end of {}. A spare cable does no harm."),
    "not_joined": (
        "warning",
        "Left open, since joining would close a loop: {}. Check that the net has the connection of the field there.",
    ),
    "loop": (
        "warning",
        "A loop, or a path between stations, is closed by {}. Its lines cannot be identified; open it as in the field.",
    ),
    "not_supplied": ("warning", "No station is connected to {}. Close the gap, or raise tolerance_m."),
}


@dataclass(frozen=True)
class _Note:
    code: str
    layer: str
    feature: str
    detail: str
    place: Any  # a point in metres, or None


class Notes:
    def __init__(self) -> None:
        self._notes: list[_Note] = []

    def add(self, code: str, layer: str, feature: str, detail: str = "", place: Any = None) -> None:
        self._notes.append(_Note(code, layer, feature, detail, place))

    def findings(self) -> list[Finding]:
        """One finding for each code and layer."""
        features: dict[tuple[str, str], list[str]] = {}
        for note in self._notes:
            label = f"{note.feature} ({note.detail})" if note.detail else note.feature
            features.setdefault((note.code, note.layer), []).append(label)
        return [
            Finding(code, MESSAGES[code][0], MESSAGES[code][1].format(listing(layer.removesuffix("s"), labels, 5)))
            for (code, layer), labels in features.items()
        ]

    def table(self, to_own_crs: Callable[[Any], Any]) -> pd.DataFrame:
        """One row for each note, warnings first, with its place in the cables' coordinates."""
        notes = sorted(dict.fromkeys(self._notes), key=lambda note: MESSAGES[note.code][0] == "info")
        rows = [(note.code, MESSAGES[note.code][0], note.layer, note.feature, note.detail) for note in notes]
        places = to_own_crs([note.place for note in notes])
        table = pd.DataFrame(rows, columns=["code", "severity", "layer", "feature", "detail"])
        return table.assign(x=shapely.get_x(places), y=shapely.get_y(places))
