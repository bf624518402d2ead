"""Which part of a feeder each monitor feeds."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.measurement.meters import NO_MONITOR, NO_PHASE
from ..core.network.feeder import Feeder
from ..findings import Finding, listing
from ..readings import NO_ELEMENT, MeterTable
from .feeders import Placement
from .topology import Tree


def placed_monitors(
    table: MeterTable, tree: Tree, feeder: Feeder, placement: Placement, consumers: Collection[int]
) -> tuple[MeterTable, Ints, list[Finding]]:
    """The table with every flow counted away from the root, and (C,) the node from which each monitor feeds."""
    feeds = np.full(len(table.bus), NO_MONITOR)
    if not table.is_monitor.any():
        return table, feeds, []
    p_mw, q_mvar, unused = table.p_mw.copy(), table.q_mvar.copy(), defaultdict(list)
    row_of, meshed = {line: row for row, line in enumerate(placement.line.tolist())}, set(tree.meshed_lines)
    at_root = [bus for bus in tree.buses[0] if bus in consumers]
    of_root = np.isin(table.bus, at_root) & ~table.is_monitor & ~np.isnan(p_mw).all(0)
    supplying = [source.label for source in tree.sources if source.element == "trafo"]
    for column in np.flatnonzero(table.is_monitor & ~(np.isnan(p_mw) & np.isnan(q_mvar)).all(0)).tolist():
        line, node, apparent = table.line[column], placement.node[table.bus[column]], table.apparent[column]
        factor, why = -1.0, ""
        if line in meshed or (table.trafo[column] in supplying and len(tree.sources) > 1):
            why = "it is on a loop, or shares its load with another source"
        elif line in row_of:
            chain = feeder.chain[placement.position[row_of[line]]]
            feeds[column] = chain + 1
            factor = placement.scale[row_of[line]] * (-1 if node == chain + 1 else 1)  # parallel rows share a flow
        elif line != NO_ELEMENT:
            why = "the net has no consumer beyond it, or has the line switched off"
        elif table.trafo[column] not in supplying:
            why = "a transformer that draws from these lines needs its active power, and must be in service"
        elif not np.isin(at_root, table.bus[of_root]).all() or (apparent and at_root):
            why = "it includes a consumer on the busbar, whose part is not known"
        else:
            feeds[column] = 0
            for values in (p_mw, q_mvar):
                values[:, column] += values[:, of_root] @ _part_on(table.phase[column], table.phase[of_root])
        p_mw[:, column] *= np.nan if why else abs(factor) if apparent else factor
        q_mvar[:, column] *= np.nan if why else factor
        if why:
            unused[why].append(column)
    findings = [_unused(table, columns, why) for why, columns in unused.items()]
    return replace(table, p_mw=p_mw, q_mvar=q_mvar), feeds, findings


def _part_on(phase: int, phases: Ints) -> Floats:
    """Of the powers on some `phases`, the parts that a monitor on `phase` reads."""
    return np.ones(len(phases)) if phase == NO_PHASE else np.where(phases == NO_PHASE, 1 / 3, phases == phase)


def _unused(table: MeterTable, columns: list[int], why: str) -> Finding:
    named = listing("monitor", (f"{table.names[column]} at bus {table.bus[column]}" for column in columns))
    lines = tuple(line for line in table.line[columns] if line != NO_ELEMENT)
    return Finding(
        "flow_unused", "warning", f"At {named}: the flow was not used, since {why}.", tuple(table.bus[columns]), lines
    )
