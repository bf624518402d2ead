"""What is noticed about the features of GIS layers."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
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
        "Left out as a repetition: {}. If two cables really run in parallel, give their number as parallel.",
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
        "A loop, or a path between stations, is closed by {}. If it is open in the field, give the switches, or let "
        "find_open_points tell from the readings where.",
    ),
    "not_supplied": (
        "warning",
        "No station is connected to {}. Close the gap or the switch before it, or raise tolerance_m.",
    ),
    "cut_off": (
        "warning",
        "The drawing would supply {}, but the node, station or outgoing cable differs. Correct that column.",
    ),
    "kept_apart": ("info", "Touching on the map, and kept apart by node, station or outgoing cable: {}."),
    "unknown_node": (
        "warning",
        "No cable has the node of {}, so it is placed by its geometry, or left out if it has none. Correct the node, "
        "or add the layer of service cables.",
    ),
    "far_from_node": ("warning", "Joined by its node, although drawn elsewhere: {}. Correct the node or the drawing."),
    "joined_to_station": ("info", "Joined to the recorded station, although drawn short of it: {}."),
    "other_feeder": (
        "warning",
        "The connections contradict the recorded station or outgoing cable of {}. Correct that, a node or a switch.",
    ),
    "other_length": ("warning", "The recorded length is used for {}, although the drawn one is far off. Check both."),
    "no_length": ("warning", "There is neither a route nor a recorded length for {}, so length_km is empty."),
    "other_phase": ("warning", "The recorded phase of {} is on none of the cables there. Correct either record."),
    "other_voltage": ("warning", "The recorded voltage of {} is not that of its feeder, and is ignored. Correct it."),
    "other_level": ("info", "Left out as part of another voltage level than vn_kv: {}."),
    "bad_value": (
        "warning",
        "A value of {} cannot be read, and counts as empty. Correct it, or check the field and its unit.",
    ),
    "no_state": ("warning", "No state is known for {}, so it is closed. Name the column as closed or open."),
    "unclear_switch": (
        "warning",
        "It is not clear which cable is switched by {}, so the switch is left out and all stays connected. Draw it on "
        "its cable, or give its cable or its two nodes.",
    ),
    "assumed_transformer": (
        "info",
        "Usual values are assumed for {}. Give vk_percent and vkr_percent before you rely on short-circuit currents.",
    ),
}


@dataclass(frozen=True)
class _Note:
    code: str
    layer: str
    feature: str
    detail: str
    place: Any  # a geometry in metres, or None


def sentence(code: str, layer: str, features: Iterable[tuple[str, str]]) -> str:
    """The message for some features of a layer, each with its detail."""
    labels = [f"{feature} ({detail})" if detail else feature for feature, detail in features]
    return MESSAGES[code][1].format(listing("switch" if layer == "switches" else layer.removesuffix("s"), labels, 5))


class Notes:
    def __init__(self) -> None:
        self._notes: list[_Note] = []

    def add(self, code: str, layer: str, feature: str, detail: str = "", place: Any = None) -> None:
        self._notes.append(_Note(code, layer, feature, detail, place))

    def findings(self) -> list[Finding]:
        """One finding for each code and layer."""
        groups: dict[tuple[str, str], list[tuple[str, str]]] = {}
        for note in self._notes:
            groups.setdefault((note.code, note.layer), []).append((note.feature, note.detail))
        return [Finding(code, MESSAGES[code][0], sentence(code, layer, of)) for (code, layer), of in groups.items()]

    def table(self, to_own_crs: Callable[[Any], Any]) -> pd.DataFrame:
        """One row for each note, warnings first, with its place in the cables' coordinates."""
        notes = sorted(dict.fromkeys(self._notes), key=lambda note: MESSAGES[note.code][0] == "info")
        rows = [(note.code, MESSAGES[note.code][0], note.layer, note.feature, note.detail) for note in notes]
        places = to_own_crs(shapely.centroid(np.array([note.place for note in notes], object)))
        table = pd.DataFrame(rows, columns=["code", "severity", "layer", "feature", "detail"])
        return table.assign(x=shapely.get_x(places), y=shapely.get_y(places))
