"""What a connected drawing supplies, and where the operator's columns contradict it."""

import numpy as np
import pandas as pd
import shapely
from networkx.utils import UnionFind

from ..core.arrays import Bools, Floats, Ints
from ..findings import refusal
from .layers import SAME_PLACE_M
from .notes import Notes
from .snapping import Drawing
from .terminals import SOURCES

# A recorded length may hold slack, and risers at both ends
SLACK, RISERS_M = 1.25, 10.0
OTHER_UNIT = 30.0  # halfway, as a factor, between metres and kilometres
SAME_VOLTAGE = 0.1  # 380, 400 and 416 V are one level


def check_drawing(drawing: Drawing, vn_kv: float, notes: Notes) -> Floats:
    """Notes all that is doubtful, and returns the rated voltage of each node."""
    pieces, points = drawing.pieces, drawing.points
    opened = drawing.switches[~drawing.switches.closed]
    conducting = pieces[pieces.closed & ~pieces.index.isin(opened.piece)]
    sources = points[points.layer.isin(SOURCES)]
    part = _parts(conducting, len(drawing.places))
    supplied = np.isin(part, part[sources["at"]])
    _report_loops(conducting, sources, notes)
    _report_supply(drawing, supplied, notes)
    _report_apart(drawing.apart, supplied, notes)
    _report_lengths(pieces[~pieces.is_switch], notes)
    _report_phases(pieces, points[points.phase != ""], notes)
    features = pd.concat([points, conducting[~conducting.is_switch].assign(layer="cables", at=conducting.start)])
    features = features.assign(part=part[features["at"].to_numpy(int)]).reset_index(drop=True)
    _report_stations(features[supplied[features["at"]]], notes)
    _report_outgoing_cables(conducting, sources, len(part), notes)
    return _voltages(features, part, pieces, vn_kv, notes)


def _parts(pieces: pd.DataFrame, nodes: int) -> Ints:
    """For each node, one that stands for all that these pieces connect it to."""
    parts = UnionFind()
    for start, end in zip(pieces.start, pieces.end, strict=True):
        parts.union(start, end)
    return np.array([parts[node] for node in range(nodes)])


def _report_loops(conducting: pd.DataFrame, sources: pd.DataFrame, notes: Notes) -> None:
    islands = UnionFind()
    islands.union(*sources["at"])
    for piece in conducting.itertuples():
        if islands[piece.start] == islands[piece.end]:
            notes.add("loop", "switches" if piece.is_switch else "cables", piece.feature, place=piece.geometry)
        islands.union(piece.start, piece.end)


def _report_supply(drawing: Drawing, supplied: Bools, notes: Notes) -> None:
    pieces, points = drawing.pieces, drawing.points
    cables = pieces[pieces.closed & ~pieces.is_switch]
    reached = supplied[cables.start] | supplied[cables.end]
    live, dead = cables[reached], cables[~reached]
    if live.empty:
        message = "No cable leaves a station: those there are open, or too short to count. Check that and tolerance_m."
        raise refusal("no_root", message)
    (drawn, _), metres = shapely.STRtree(live.geometry).query_nearest(
        dead.geometry.to_numpy(), None, True, all_matches=False
    )
    dead = dead.assign(metres=pd.Series(metres, dead.index[drawn]))
    for piece in dead.sort_values("metres").drop_duplicates("cable").itertuples():
        detail = "" if np.isnan(piece.metres) else f"{piece.metres:,.1f} m from a supplied cable"
        notes.add("not_supplied", "cables", piece.feature, detail, piece.geometry)
    for point in points[~supplied[points["at"]] & (points.layer == "customers")].itertuples():
        notes.add("not_supplied", "customers", point.feature, place=point.geometry)

    uses = np.bincount(np.r_[pieces.start, pieces.end, points["at"]], minlength=len(supplied))
    for piece in live.itertuples():
        for node in (piece.start, piece.end):
            if uses[node] == 1:
                notes.add("loose_end", "cables", piece.feature, place=drawing.places[node])


def _report_apart(apart: pd.DataFrame, supplied: Bools, notes: Notes) -> None:
    """Once for each pair of cables."""
    told = set()
    for end in apart.itertuples():
        pair = frozenset((end.feature, end.other))
        if pair not in told and supplied[end.at] != supplied[end.other_at]:
            dead, live = (end.other, end.feature) if supplied[end.at] else (end.feature, end.other)
            notes.add("cut_off", "cables", dead, f"from cable {live}", end.geometry)
            told.add(pair)
        elif pair not in told and end.metres <= SAME_PLACE_M:
            notes.add("kept_apart", "cables", end.feature, f"and cable {end.other}", end.geometry)
            told.add(pair)


def _report_lengths(pieces: pd.DataFrame, notes: Notes) -> None:
    for piece in pieces[pieces.length_m.isna() & pieces.drawn_m.isna()].itertuples():
        notes.add("no_length", "cables", piece.feature)
    both = pieces.dropna(subset=["length_m", "drawn_m"])
    cables = both.groupby("feature", sort=False).agg({"length_m": "sum", "drawn_m": "sum", "geometry": "first"})
    shorter, longer = np.sort(cables[["length_m", "drawn_m"]].to_numpy()).T
    details = [f"recorded {cable.length_m:,.5g} m, drawn {cable.drawn_m:,.1f} m" for cable in cables.itertuples()]
    if (wrong_unit := longer > OTHER_UNIT * shorter).sum() > len(cables) / 2:
        at = wrong_unit.argmax()
        message = (
            f"Most recorded lengths seem to be in another unit, as for cable {cables.index[at]} ({details[at]}). "
            "Name the column as length_m or as length_km, whichever it holds."
        )
        raise refusal("bad_layer", message)
    for at in np.flatnonzero((longer > SLACK * shorter) & (longer > shorter + RISERS_M)):
        notes.add("other_length", "cables", cables.index[at], details[at], cables.geometry.iloc[at])


def _report_phases(pieces: pd.DataFrame, customers: pd.DataFrame, notes: Notes) -> None:
    phases = pieces.phase.where(pieces.phase != "", "abc").to_numpy()
    at_node = pd.Series(np.r_[phases, phases], np.r_[pieces.start, pieces.end]).groupby(level=0).sum().to_dict()
    for customer in customers.itertuples():
        if missing := set(customer.phase) - set(at_node.get(customer.at, "abc")):
            notes.add("other_phase", "customers", customer.feature, ", ".join(sorted(missing)), customer.geometry)


def _commonest(values: pd.Series, groups: pd.Series) -> pd.Series:
    """By group."""
    counts = pd.DataFrame({"group": groups, "value": values}).dropna().value_counts(sort=False)
    return counts.sort_values(ascending=False, kind="stable").reset_index().groupby("group").value.first()


def _report_stations(features: pd.DataFrame, notes: Notes) -> None:
    """Where the records do not use a source's ID, it goes by what most of its features call it."""
    is_source = features.layer.isin(SOURCES)
    sources, claims = features[is_source], features[~is_source & (features.station != "")]
    ids = {*sources.feature, *sources.housed_in.dropna()}
    others = claims[~claims.station.isin(ids)]
    known = {*zip(sources.part, sources.feature, strict=True), *zip(sources.part, sources.housed_in, strict=True)}
    by_id = {part for part, station in zip(claims.part, claims.station, strict=True) if (part, station) in known}
    known |= {item for item in _commonest(others.station, others.part).items() if item[0] not in by_id}
    feeding = sources.groupby("part").feature.agg(list)
    for claim in claims.itertuples():
        tied = len(feeding[claim.part]) > 1 and claim.station not in ids
        if (claim.part, claim.station) not in known and not tied:
            detail = f"recorded at station {claim.station}, fed from {' and '.join(feeding[claim.part][:3])}"
            notes.add("other_feeder", claim.layer, claim.feature, detail, claim.geometry)


def _report_outgoing_cables(conducting: pd.DataFrame, sources: pd.DataFrame, nodes: int, notes: Notes) -> None:
    """Cables that name an outgoing cable and meet away from a station should name the same one."""
    named = conducting[conducting.outgoing_cable != ""]
    busbars = _parts(conducting[conducting.outgoing_cable == ""], nodes)
    at_busbar = np.isin(busbars, busbars[sources["at"]])
    own = nodes + np.arange(len(named))  # a node of its own for each end at a busbar
    named = named.assign(**{end: named[end].mask(at_busbar[named[end]], own) for end in ("start", "end")})
    named["part"] = _parts(named, nodes + len(named))[named.start.to_numpy(int)]
    named["usual"] = named.part.map(_commonest(named.outgoing_cable, named.part))
    for piece in named[named.outgoing_cable != named.usual].itertuples():
        detail = f"recorded on outgoing cable {piece.outgoing_cable}, connected to {piece.usual}"
        notes.add("other_feeder", "cables", piece.feature, detail, piece.geometry)


def _voltages(features: pd.DataFrame, part: Ints, pieces: pd.DataFrame, vn_kv: float, notes: Notes) -> Floats:
    """The source's, else that of most cables. A part that states none has that of a part across an open point."""
    stated = features[features.kv.between(0, np.inf, "neither") & features.layer.isin([*SOURCES, "cables"])]
    sources = stated[stated.layer != "cables"]
    by_part = _commonest(sources.kv, sources.part).combine_first(_commonest(stated.kv, stated.part))
    stated = stated.assign(usual=stated.part.map(by_part))
    for odd in stated[(stated.kv / stated.usual - 1).abs() > SAME_VOLTAGE].itertuples():
        notes.add("other_voltage", odd.layer, odd.feature, f"{odd.kv:g} kV in {odd.usual:g} kV", odd.geometry)
    kv, region = pd.Series(part).map(by_part).astype(float), pd.Series(_parts(pieces, len(part)))
    return kv.fillna(region.map(_commonest(kv, region)).astype(float)).fillna(vn_kv).to_numpy(float)
