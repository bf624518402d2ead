"""AC power flow of a feeder for many snapshots, balanced or in sequence impedances."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..kernels.device import array_module, batch_size, to_device, workspace
from ..kernels.sweep import Connections, Grid, Tiles, sweep
from ..kernels.threads import thread_count
from .feeder import Feeder
from .rings import loop_gains

SNAPSHOTS_PER_THREAD = 512  # on a CPU; fewer are not worth starting one
TILE = 48  # snapshots; the tile of a usual feeder stays in the cache


@dataclass(frozen=True)
class Circuit:
    """A feeder with a value for every impedance."""

    feeder: Feeder
    chain_ohm: Floats  # (n, D)
    node_siemens: Complexes  # (n + 1, S)
    source_scale: tuple[float, float] = (1.0, 1.0)  # factors on `Feeder.source_ohm`
    ring_ohm: Floats | None = None  # (n, D) by which current divides on rings, if not by `chain_ohm`

    @classmethod
    def of(cls, feeder: Feeder, line_ohm: Floats, line_siemens: Complexes | None = None) -> "Circuit":
        """From (L, D) impedances and (L, S) shunts, by default the recorded ones.

        A shunt inside a chain goes to the chain's two ends in inverse proportion to the impedance between, which
        is exact to first order in impedance times admittance.
        """
        lines, chain = feeder.lines, feeder.chain
        y = lines.recorded_siemens if line_siemens is None else line_siemens
        chain_ohm = feeder.chain_ohm(line_ohm)
        z, total = as_complex(line_ohm), as_complex(chain_ohm)[chain]
        running = np.cumsum(z, axis=0)
        to_far_end = running - (running - z)[feeder.first_line[chain]]
        moment = y * (to_far_end - z / 2) + lines.stub_siemens * to_far_end
        far = np.divide(moment, total, out=np.zeros_like(moment), where=total != 0)
        node_siemens = feeder.node_siemens.copy()
        np.add.at(node_siemens, chain + 1, far)
        np.add.at(node_siemens, feeder.upstream[chain], y + lines.stub_siemens - far)
        return cls(feeder, chain_ohm, node_siemens)

    @classmethod
    def ideal(cls, feeder: Feeder, ring_ohm: Floats) -> "Circuit":
        """Without impedances and shunts: its flows are the plain sums of LinDistFlow."""
        return cls(feeder, np.zeros_like(feeder.fixed_ohm), np.zeros_like(feeder.node_siemens), (0.0, 0.0), ring_ohm)


def solve(
    circuit: Circuit,
    loads: Connections,
    probes: Connections,
    s_mva: Complexes,
    level_pu: Floats,
    anchors: Ints | None = None,
    *,
    flows: bool = True,
    tolerance: float = 1e-11,
    device: str = "cpu",
) -> tuple[Floats, Floats]:
    """(T, K) voltages at the probes, NaN in a snapshot that has no solution, and (T, P, n, D) flows in pu / ohm.

    The (T, J) powers are constant, and |V| at the `anchors` (default: the root) is given as (T, anchors, P).
    The powers and both results lie on the device.

    With current I through impedance z from V to U, |V| - |U| = Re(z I conj(V + U)) / (|V| + |U|). That is exact,
    and linear in z once the currents are known: `flows` holds its factors.
    """
    feeder, count, xp = circuit.feeder, len(s_mva), array_module(device)
    grid = _grid(circuit, np.zeros(1, int) if anchors is None else anchors)
    vm_pu = xp.empty((count, len(probes.node)))
    factors = xp.empty((count * flows, feeder.n_phases, feeder.n_chains, feeder.n_parts))
    given = [to_device(each, device) for each in (grid, loads, probes, s_mva, level_pu)]
    tiles = _tiles(grid, count, level_pu.shape[1], feeder.n_phases, device)
    sweep.run(len(tiles.change), *given[:3], tiles, *given[3:], tolerance, vm_pu, factors, device=device)
    return vm_pu, factors


def _grid(circuit: Circuit, anchors: Ints) -> Grid:
    feeder, base_ohm = circuit.feeder, circuit.feeder.vn_kv**2
    slot = np.full(feeder.n_chains + 1, -1)
    slot[anchors] = np.arange(len(anchors))
    z = np.vstack([np.zeros((1, feeder.n_parts // 2)), as_complex(circuit.chain_ohm)]) / base_ohm
    source = feeder.source_ohm * circuit.source_scale / base_ohm
    loops, gains = np.zeros((len(feeder.ties), len(z))), np.zeros((len(feeder.ties), *z.shape), complex)
    if len(loops):
        ring_ohm = circuit.chain_ohm if circuit.ring_ohm is None else circuit.ring_ohm
        loops[:, 1:], gains[:, 1:] = feeder.loops, loop_gains(feeder, ring_ohm).transpose(1, 2, 0)
    y = circuit.node_siemens * base_ohm
    if feeder.three_wire:  # what circles in the three pairs passes through no line
        gains, z, y = (np.concatenate([values, np.zeros_like(values)], -1) for values in (gains, z, y))
    return Grid(feeder.upstream, loops, gains, z, y, source, slot, feeder.three_wire, 1 / base_ohm)


def _tiles(grid: Grid, count: int, anchors: int, phases: int, device: str) -> Tiles:
    nodes, rings = len(grid.z), len(grid.loops)
    if device == "cuda":
        threads, width = min(count, batch_size(device, 8 * phases * (6 * nodes + 2 * rings + anchors + 3))), 1
    else:
        threads, width = min(-(-count // SNAPSHOTS_PER_THREAD), thread_count()), min(count, TILE)
    room = partial(workspace, device, threads)
    of_nodes = (room(size, phases, 2, width) for size in (nodes, nodes, nodes, rings))
    return Tiles._make([*of_nodes, room(anchors, phases, width), room(2, width), room(width)])


def as_complex(ohm: Floats) -> Complexes:
    """(..., S) complex impedances from (..., D) real ones."""
    return ohm[..., ::2] + 1j * ohm[..., 1::2]
