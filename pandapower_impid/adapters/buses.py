"""The table of buses: the impedance from the station to each, and the fault currents that follow from it."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..core.arrays import Complexes, Floats
from .assemble import OHM_COLUMNS, Draws
from .places import bus_places
from .supply import Supply
from .tables import Net, numbers, table
from .thevenin import LineOhm, from_root
from .topology import Tree, branch_graph, find_trees, fuse_buses


def bus_table(
    net: Net, lines: pd.DataFrame, draws: Draws, tail: float, three_wire: Collection[int] = ()
) -> pd.DataFrame:
    """Each figure follows from the fitted impedances in `lines`; its range leaves `tail` of the draws on each side.

    The feeders of the roots in `three_wire` have no neutral.
    """
    trees, (graph, _) = find_trees(net), branch_graph(net, fuse_buses(net))
    fitted = draws.fitted(lines)
    as_known = _fitted_or_recorded(net, lines)
    above: dict[int, complex] = {}
    for tree in trees:
        if (nodes := _nodes(tree)).index.isin(table(net, "trafo").get("hv_bus", ())).any():
            above |= dict(zip(nodes.index, from_root(tree, graph, as_known)[0, 0, nodes], strict=True))
    supply = Supply(net, trees, above)

    tables = []
    for tree in trees:
        nodes, phase_kv = _nodes(tree), float(net.bus.vn_kv[tree.root_bus]) / 3**0.5
        paired = tree.root_bus in three_wire
        ohm = from_root(tree, graph, _fitted_and_drawn(draws, fitted, 2 if paired else 4))
        figures = _figures(ohm, supply.at(tree.root_bus), phase_kv)
        if paired:  # out on one phase, and back on another
            figures |= {"r_loop_ohm": 2 * figures["r_ohm"], "x_loop_ohm": 2 * figures["x_ohm"]}
        by_node = pd.DataFrame(
            {k: v for name, values in figures.items() for k, v in _ranged(name, values, tail).items()}
        )
        tables.append(by_node.iloc[nodes].set_axis(nodes.index))
    return bus_places(net, trees).join(pd.concat(tables))


def _figures(lines: Complexes, source: Complexes, phase_kv: float) -> dict[str, Floats]:
    """(samples, nodes) each, from the (samples, sequences, nodes) impedance of the lines and that of the source."""
    positive = lines[:, 0]
    figures = {"r_ohm": positive.real, "x_ohm": positive.imag, "ik3_ka": phase_kv / abs(positive + source[0])}
    if lines.shape[1] == 1:
        return figures
    loop = (2 * positive + lines[:, 1]) / 3
    fault_loop = abs(loop + (2 * source[0] + source[1]) / 3)
    of_phase = {"z_fault_loop_ohm": fault_loop, "ik1_ka": phase_kv / fault_loop}
    return figures | {"r_loop_ohm": loop.real, "x_loop_ohm": loop.imag} | of_phase


def _ranged(name: str, values: Floats, tail: float) -> dict[str, Floats]:
    """The first row is the fitted value, which a rare but distant type can pull out of the range of the others."""
    low, high = np.quantile(values[1:], (tail, 1 - tail), axis=0)
    return {name: values[0], f"{name}_low": np.minimum(low, values[0]), f"{name}_high": np.maximum(high, values[0])}


def _fitted_and_drawn(draws: Draws, fitted: Floats, parts: int) -> LineOhm:
    columns = pd.Index(draws.lines)

    def line_ohm(lines: list[int]) -> Floats:
        at = columns.get_indexer(lines)
        return np.where((at < 0)[:, None], np.nan, np.concatenate([fitted[None, at], draws.ohm[:, at]]))[..., :parts]

    return line_ohm


def _fitted_or_recorded(net: Net, lines: pd.DataFrame) -> LineOhm:
    """For the grid above a transformer, which seldom has readings."""
    km = numbers(net.line, "length_km") / numbers(net.line, "parallel", 1)
    recorded = pd.DataFrame({name: km * numbers(net.line, f"{name}_per_km") for name in OHM_COLUMNS[:2]}, lines.index)
    known = lines[list(recorded)].where(lines.status != "unobserved").fillna(recorded)
    return lambda labels: known.loc[labels].to_numpy(float)[None]


def _nodes(tree: Tree) -> pd.Series:
    """The node of each bus."""
    return pd.Series({bus: node for node, buses in enumerate(tree.buses) for bus in buses})
