"""A pandapower net as a circuit of phases, neutral and earth, from its ext_grids through its transformers.

A node's first three voltages are those of the phases against the neutral there. The fourth is the neutral's against
remote earth, and its current is the sum over all four wires, which returns through the soil. That is the usual
four-wire model in other variables. Without electrodes the fourth drops out, and balanced loads need only the first.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import networkx as nx
import numpy as np
import pandas as pd

from ..adapters.assumptions import Assumptions
from ..adapters.feeders import LineData
from ..adapters.net_checks import check_tree
from ..adapters.source import source_ohm
from ..adapters.topology import Source, Tree, branch_graph, find_sources, fuse_buses
from ..core.arrays import Complexes, Floats, Ints
from ..findings import listing, refusal
from ..tables import Net, numbers, texts
from .nodal import Circuit, Probe

STATION_EARTH_OHM = 2.0  # a usual design limit for the earthing of a substation's neutral
SOIL_OHM_M = 100.0  # the customary value for Carson's equations
SPACING_M = {"cs": 0.015, "ol": 0.5}  # typical, between the conductors of a cable and of an overhead line
POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))


@dataclass(frozen=True)
class Terminal:
    """The end of a line or transformer that a monitor sits at."""

    bus: int
    current: list[Probe]  # by phase, from the bus into the element


@dataclass
class Island:
    """All that lines and transformers join. The circuit names a node after its lowest bus."""

    circuit: Circuit
    source_bus: int
    positive: Probe = field(default_factory=list)  # the sources' voltages
    negative: Probe = field(default_factory=list)  # the same with the phases in reverse order
    terminals: dict[tuple[str, int], Terminal] = field(default_factory=dict)


def check_impedances(lines: Ints, ohm: Floats) -> None:
    if len(unknown := lines[~np.isfinite(ohm).all(1)]):
        message = f"Simulation needs r_ohm_per_km and x_ohm_per_km of {listing('line', unknown)}. Give the line a type."
        raise refusal("bad_net", message, lines=tuple(unknown))


def earth_return_ohm_per_km(f_hz: float, spacing_m: float) -> complex:
    """The mutual impedance of two conductors through the soil, by the first terms of Carson's series."""
    depth_m = 658.5 * np.sqrt(SOIL_OHM_M / f_hz)
    return np.pi * f_hz * 1e-4 * complex(np.pi, 4 * np.log(depth_m / spacing_m))


class Builder:
    """`width` is 1 for balanced loads, 3 for phases, and 4 for phases with earth electrodes."""

    def __init__(self, net: Net, trees: list[Tree], width: int) -> None:
        self.net, self.width, self.node_of = net, width, fuse_buses(net)
        self._data = LineData.of(net, Assumptions(), width > 1)
        self._graph, self._open_ended = branch_graph(net, self.node_of)
        self._sources = [source for source in find_sources(net) if source.bus in self.node_of]
        self._kinds = texts(net.line, "type")
        for tree in trees:
            check_tree(net, tree, self._data)
            check_impedances(np.array(tree.lines, int), self._data.ohm[self._data.rows(tree.lines)])
        if three := [source.label for source in self._sources if source.element == "trafo3w"]:
            raise refusal("bad_net", f"Only two-winding transformers are simulated, not {listing('trafo3w', three)}.")

    def islands(self) -> Iterator[Island]:
        trafos = [source for source in self._sources if source.element == "trafo"]
        grids = [source for source in self._sources if source.element != "trafo"]
        joined = nx.Graph(self._graph.edges)
        joined.add_nodes_from(self.node_of[grid.bus] for grid in grids)
        joined.add_edges_from((self.node_of[self.net.trafo.hv_bus[t.label]], self.node_of[t.bus]) for t in trafos)
        for nodes in sorted(nx.connected_components(joined), key=min):
            if own := [grid for grid in grids if self.node_of[grid.bus] in nodes]:
                island = Island(Circuit(self.width), own[0].bus)
                fed = {self.node_of[grid.bus]: grid for grid in own}
                for grid in fed.values():
                    self._add_grid(island, grid)
                for trafo in trafos:
                    if self.node_of[trafo.bus] in nodes:
                        self._add_trafo(island, trafo)
                self._add_lines(island, nx.multi_source_dijkstra_path_length(joined, set(fed)))
                yield island

    def earth(self, island: Island, bus: int, ohm: float) -> None:
        island.circuit.shunt(self.node_of[bus], self._matrix(0, 0, 0, 1 / ohm))

    def _matrix(self, positive: complex, negative: complex, zero: complex, earth: complex = 0) -> Complexes:
        """From sequence values."""
        if self.width == 1:
            return np.array([[positive]], complex)
        forward, matrix = np.outer(POSITIVE, POSITIVE.conj()), np.zeros((4, 4), complex)
        matrix[:3, :3], matrix[3, 3] = (positive * forward + negative * forward.conj() + zero) / 3, earth
        return matrix[: self.width, : self.width]

    def _wires(self, ohm: Floats, earth_return: complex) -> Complexes:
        """Three phases of z1 and a neutral of (z0 - z1) / 3, from (r, x) or (r1, x1, r0, x0)."""
        z1, z0 = complex(*ohm[:2]), complex(*ohm[-2:])
        neutral = (z0 - z1) / 3
        matrix = self._matrix(z1, z1, z0, neutral + earth_return)
        matrix[:3, 3:] = matrix[3:, :3] = -neutral
        return matrix

    def _behind(self, source: Source) -> Complexes:
        return source_ohm(self.net, Tree([source], [], [], [], [], []))

    def _add_grid(self, island: Island, grid: Source) -> None:
        """As in `runpp_3ph`, the positive sequence is held at the bus, and the others meet the grid's impedance."""
        row, name, (z2, z0) = self.net[grid.element].loc[[grid.label]], (grid.element, grid.label), self._behind(grid)
        island.circuit.branch(name, None, self.node_of[grid.bus], self._matrix(0, z2, z0, STATION_EARTH_OHM))
        kv = numbers(row, "vm_pu", 1)[0] * self.net.bus.vn_kv[grid.bus] / 3**0.5
        kv *= np.exp(1j * np.radians(numbers(row, "va_degree", 0)[0]))
        for k, turn in enumerate(POSITIVE[: self.width], island.circuit.unknown(name)):
            island.positive.append((k, kv * turn))
            island.negative.append((k, kv * turn.conjugate()))

    def _add_trafo(self, island: Island, source: Source) -> None:
        """The T model, with an earthed star on the low side that passes no zero sequence up."""
        row, circuit, label = self.net.trafo.loc[[source.label]], island.circuit, source.label
        trafo, (hv_kv, lv_kv) = row.iloc[0], _tapped_kv(row)
        z1, z0 = self._behind(source) * (lv_kv / trafo.vn_lv_kv) ** 2
        half = self._matrix(z1, z1, z0, STATION_EARTH_OHM) / 2
        turns = lv_kv / hv_kv * np.exp(-1j * np.radians(numbers(row, "shift_degree", 0)[0]))
        iron, idle = numbers(row, "pfe_kw", 0)[0] / 1e3, numbers(row, "i0_percent", 0)[0] / 100 * trafo.sn_mva
        core = complex(iron, -np.sqrt(max(idle**2 - iron**2, 0))) / lv_kv**2 * numbers(row, "parallel", 1)[0]
        ratio = self._matrix(turns, turns.conjugate(), 0)
        circuit.branch(("hv", label), self.node_of[trafo.hv_bus], ("core", label), half, ratio)
        circuit.shunt(("core", label), self._matrix(core, core, 0))
        circuit.branch(("lv", label), self.node_of[source.bus], ("core", label), half)
        island.terminals["trafo", label] = Terminal(source.bus, self._sums(circuit, ("lv", label), np.eye(3)))

    def _add_lines(self, island: Island, hops: dict[int, int]) -> None:
        circuit, data, f_hz = island.circuit, self._data, float(self.net.get("f_hz", 50))
        ends = self.net.line[["from_bus", "to_bus"]].to_numpy(int)

        def charging(line: int) -> Complexes:
            y = data.siemens[data.row[line]]
            return self._matrix(y[0], y[0], y[-1])

        for a, b, branch in self._graph.edges(hops, data="branch"):
            if branch.fixed_ohm is not None:
                circuit.branch(("tie", a, b), a, b, self._wires(branch.fixed_ohm, 0))
            for line in branch.lines:
                row, half = data.row[line], charging(line) / 2
                bus, other = sorted(ends[row], key=lambda end: hops[self.node_of[end]])
                near, far = self.node_of[bus], self.node_of[other]
                soil = earth_return_ohm_per_km(f_hz, SPACING_M.get(self._kinds[row], SPACING_M["cs"]))
                circuit.branch(("line", line), near, far, self._wires(data.ohm[row], soil * data.km[row]))
                circuit.shunt(near, half)
                circuit.shunt(far, half)
                parts = self._sums(circuit, ("line", line), np.eye(3)), self._sums(circuit, near, half)
                island.terminals["line", line] = Terminal(bus, [i + j for i, j in zip(*parts, strict=True)])
        for node in hops:
            for line in self._open_ended.get(node, ()):
                circuit.shunt(node, charging(line))

    def _sums(self, circuit: Circuit, name: Hashable, weights: Complexes | Floats) -> list[Probe]:
        phases = min(self.width, 3)
        return [list(enumerate(row, circuit.unknown(name))) for row in weights[:phases, :phases].tolist()]


def _tapped_kv(row: pd.DataFrame) -> Floats:
    """The rated voltages of a transformer's two sides at its tap position."""
    kv = np.r_[numbers(row, "vn_hv_kv"), numbers(row, "vn_lv_kv")]
    step = (numbers(row, "tap_pos") - numbers(row, "tap_neutral")) * numbers(row, "tap_step_percent") / 100
    if "tap_changer_type" in row and texts(row, "tap_changer_type")[0] not in ("Ratio", "Symmetrical"):
        return kv
    return kv * (1 + np.nan_to_num(step) * (np.array(["hv", "lv"]) == texts(row, "tap_side")[0]))
