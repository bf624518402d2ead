"""What can be wrong with a net, before any reading is looked at."""

from collections.abc import Collection

import numpy as np

from ..core.arrays import NO_TYPE
from ..core.network.feeder import Feeder
from ..findings import Finding, ImpidError, Severity, listing, refusal
from ..tables import Net, in_service, numbers, rated_kv, table
from .feeders import LineData, lines_with_flow
from .netvalues import check_numbers
from .rings import FIND_THEM
from .topology import Tree

MAX_SECTIONS = 6000  # of one tree, some 3,000 customers; its table of paths has the square of that
MAX_MESHED_UNKNOWNS = 2400  # with loops that are skipped: more takes minutes, for a net that is most likely wrong
MAX_TYPES = 100
SPLIT_PHASE_KV = (0.12, 0.24)


def check_tables(net: Net) -> None:
    if not hasattr(net, "get") or not len(table(net, "line")) or not len(table(net, "bus")):
        raise refusal("bad_net", "net must be a pandapower net with buses and lines; pandapower.from_json loads one.")
    check_numbers(net)
    findings = []
    for name, columns in (("bus", ["vn_kv"]), ("line", ["length_km"]), ("switch", ["et"])):
        if not len(table(net, name)):
            continue
        if missing := [column for column in columns if column not in net[name]]:
            raise refusal("bad_net", f"net.{name} lacks {listing('column', missing)}. Add it.")
        if len(repeated := net[name].index[net[name].index.duplicated()]):
            message = f"The index of net.{name} repeats {listing(name, repeated)}. Give each row its own index."
            findings.append(Finding("bad_net", "error", message))
    loose = net.line.index[~(net.line.from_bus.isin(net.bus.index) & net.line.to_bus.isin(net.bus.index))]
    if len(loose):
        message = f"An end of {listing('line', loose)} is at a bus that is not in net.bus. Correct or drop the line."
        findings.append(Finding("bad_net", "error", message, lines=tuple(loose)))
    for name in ("load", "sgen", "storage", "asymmetric_load"):
        elements = in_service(net, name)
        if len(loose := elements.index[~np.isin(numbers(elements, "bus"), net.bus.index)]):
            message = f"The bus of {listing(name, loose)} is not in net.bus. Correct it, or drop the {name}."
            findings.append(Finding("bad_net", "error", message))
    if findings:
        raise ImpidError(*findings)


def check_tree(net: Net, tree: Tree, data: LineData, active_buses: Collection[int] | None = None) -> None:
    """Given the buses with a meter or a consumer, only lines that lead to one count, and a length may be empty."""
    findings = []
    lines = tree.lines if active_buses is None else lines_with_flow(tree, active_buses)
    rows = data.rows(lines)
    empty = np.isnan(data.length_km[rows]) & (data.parallel[rows] > 0) & (active_buses is not None)
    if len(short := np.array(lines)[~((data.km[rows] > 0) & np.isfinite(data.km[rows]) | empty)]):
        message = (
            f"length_km and parallel must be positive for {listing('line', short)}. Give an estimate and raise its "
            "length_std, or replace a line of no length by a bus-bus switch."
        ) + " A length that is not known may be left empty." * (active_buses is not None)
        findings.append(Finding("bad_length", "error", message, lines=tuple(short)))
    vn_kv = rated_kv(net).loc[[bus for node in tree.buses for bus in node]]
    if len(other := vn_kv.index[~(np.isclose(vn_kv, vn_kv[tree.root_bus], rtol=1e-6) & (vn_kv > 0))]):
        message = (
            f"vn_kv must be positive and the same on all buses that lines join, but {listing('bus', other)} "
            f"and the root, bus {tree.root_bus}, differ or lack it. Correct vn_kv."
        )
        findings.append(Finding("bad_net", "error", message, buses=tuple(other)))
    if findings:
        raise ImpidError(*findings)


def possible_split_phase(net: Net, trees: Collection[Tree]) -> list[Finding]:
    """Neither a net nor its readings tell 120/240 V split-phase from 3 x 240 V, which is the likelier at 50 Hz."""
    vn_kv = rated_kv(net).round(3)
    roots = [tree.root_bus for tree in trees if vn_kv[tree.root_bus] in SPLIT_PHASE_KV]
    message = (
        f"The lines from {listing('bus', roots)} are taken to have three phases. If they are split-phase (120/240 V), "
        "do not use the result: that wiring is not supported, and its voltage drops are twice as large."
    )
    severity: Severity = "warning" if net.get("f_hz") == 60 else "info"
    return [Finding("split_phase", severity, message, buses=tuple(roots))] if roots else []


def describe_tree(tree: Tree) -> list[Finding]:
    findings = []
    if rows := [
        line for branch in tree.branches if len(branch.lines) > 1 and not branch.meshed for line in branch.lines
    ]:
        message = (
            f"The readings show only the joint impedance of parallel rows ({listing('line', rows)}), so the rows "
            "between two buses are taken to be of one type. If they are not, record their different types."
        )
        findings.append(Finding("parallel_rows", "warning", message, lines=tuple(rows)))
    return findings


def check_feeder(feeder: Feeder) -> None:
    findings = []
    if len(empty := feeder.lines.label[~feeder.lines.allowed.any(1)]):
        message = (
            f"There is no candidate type for {listing('line', empty)} ({feeder.vn_kv:g} kV). Add types with "
            "pandapower.create_std_type, or name them in library."
        )
        findings.append(Finding("empty_library", "error", message, lines=tuple(empty)))
    if feeder.meshed.sum() > 1 and feeder.n_chains * feeder.n_parts > MAX_MESHED_UNKNOWNS:
        message = (
            f"The lines from bus {feeder.root_bus} form loops that cannot be estimated, in a feeder of "
            f"{feeder.n_chains} sections; the limit for such a feeder is {MAX_MESHED_UNKNOWNS // feeder.n_parts}. "
            f"{FIND_THEM}"
        )
        findings.append(Finding("meshed", "error", message, buses=(feeder.root_bus,)))
    elif feeder.n_chains > MAX_SECTIONS:
        message = (
            f"The tree at bus {feeder.root_bus} has {feeder.n_chains} sections between forks and meters; the limit is "
            f"{MAX_SECTIONS}. Estimate its outgoing feeders one by one."
        )
        findings.append(Finding("limit_exceeded", "error", message, buses=(feeder.root_bus,)))
    if len(feeder.library.names) > MAX_TYPES:
        message = (
            f"The feeder at bus {feeder.root_bus} has {len(feeder.library.names)} candidate types; the limit is "
            f"{MAX_TYPES}. Name the types that may have been laid there in library."
        )
        findings.append(Finding("limit_exceeded", "error", message, buses=(feeder.root_bus,)))
    if findings:
        raise ImpidError(*findings)


def untested_records(feeder: Feeder, data: LineData) -> list[Finding]:
    lines = [line for line in feeder.lines.label[feeder.lines.record == NO_TYPE] if data.record[data.row[line]]]
    message = (
        f"The recorded type of {listing('line', lines)} is not among the candidates, so it is neither used nor "
        "audited. Add it to net.std_types and to library."
    )
    return [Finding("record_not_in_library", "warning", message, lines=tuple(lines))] if lines else []
