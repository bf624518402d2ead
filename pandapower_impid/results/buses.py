"""The table of buses: the impedance from the station to each, and the fault currents that follow from it."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ..adapters.topology import Tree, find_trees
from ..core.arrays import Complexes, Floats, Ints
from ..core.polytope import Polytope
from ..core.solve import Method
from ..tables import Columns, Net, stacked
from .draws import Draws
from .places import bus_places
from .supply import Supply
from .thevenin import from_root

TAIL = 0.05  # of the posterior, on each side of a range


def tail_of(method: Method) -> float:
    """The samples of `Polytope` only tell what is possible, so a range spans all of them."""
    return 0.0 if isinstance(method, Polytope) else TAIL


def bus_columns(
    tree: Tree, lines: Ints, ohm: Floats, source: Complexes, vn_kv: float, tail: float, three_wire: bool
) -> Columns:
    """The figures of one tree by `bus`, from (1 + samples, lines, D) the fitted impedances and their samples.

    A range leaves `tail` of the samples on each side. `source` is the impedance behind the root.
    """
    columns, parts = pd.Index(lines), 2 if three_wire else 4
    padded = np.pad(ohm[..., :parts], [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)  # for the other lines
    figures = _figures(from_root(tree, lambda labels: padded[:, columns.get_indexer(labels)]), source, vn_kv / 3**0.5)
    if three_wire:  # out on one phase, and back on another
        figures |= {"r_loop_ohm": 2 * figures["r_ohm"], "x_loop_ohm": 2 * figures["x_ohm"]}
    node = np.repeat(np.arange(len(tree.buses)), list(map(len, tree.buses)))
    ranged = {k: v[node] for name, values in figures.items() for k, v in _ranged(name, values, tail).items()}
    return {"bus": np.array(tree.all_buses), **ranged}


def bus_table(net: Net, trees: list[Tree], supply: Supply, parts: int, known: Mapping[int, Columns]) -> pd.DataFrame:
    """`known` holds the `bus_columns` of the trees that have an estimate, by root bus."""

    def without_estimate(tree: Tree) -> Columns:
        source, vn_kv = supply.at(tree.root_bus), float(net.bus.vn_kv[tree.root_bus])
        return bus_columns(tree, np.zeros(0, int), np.zeros((2, 0, parts)), source, vn_kv, 0.0, False)

    figures = stacked([known.get(tree.root_bus) or without_estimate(tree) for tree in trees])
    return bus_places(net, trees).join(figures.set_index("bus").rename_axis(None))


def from_draws(net: Net, lines: pd.DataFrame, draws: Draws, tail: float, three_wire: Collection[int]) -> pd.DataFrame:
    """The whole table from the samples, one feeder at a time. `three_wire` holds root buses."""
    trees = find_trees(net)
    supply, fitted, known = Supply(net, trees), draws.fitted(lines), {}
    for root in supply.feeding:
        supply.learn(root, lines)
    tree_of = {line: tree for tree in trees for line in tree.lines}
    for columns, block in draws.each():
        tree, ohm = tree_of[block.lines[0]], np.concatenate([fitted[None, columns], block.ohm])
        root, vn_kv = tree.root_bus, float(net.bus.vn_kv[tree.root_bus])
        known[root] = bus_columns(tree, block.lines, ohm, supply.at(root), vn_kv, tail, root in three_wire)
    return bus_table(net, trees, supply, draws.parts, known)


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
