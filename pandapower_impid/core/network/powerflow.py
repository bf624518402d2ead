"""AC power flow of a feeder for many snapshots, balanced or in sequence impedances."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Complexes, Floats, Ints
from ..kernels.sweep import sweep
from ..kernels.threads import blocks, thread_map
from .feeder import Feeder
from .rings import loop_gains

SNAPSHOTS_PER_TASK = 512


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


@dataclass(frozen=True)
class Loads:
    """Where power is drawn."""

    node: Ints  # (J,)
    share: Floats  # (J, P) the part of each load's power on each phase


@dataclass(frozen=True)
class Solution:
    vm_pu: Floats  # (T, P, n + 1), NaN in a snapshot that has no solution
    flows: Floats  # (T, P, n, D) drop of |V| along a chain per ohm of each part of its impedance, pu / ohm


def solve(
    circuit: Circuit,
    loads: Loads,
    s_mva: Complexes,
    level_pu: Floats,
    anchors: Ints | None = None,
    *,
    flows: bool = True,
    tolerance: float = 1e-11,
) -> Solution:
    """Voltages under (T, J) constant powers, with |V| at the `anchors` (default: the root) given as (T, anchors, P).

    With current I through impedance z from V to U, |V| - |U| = Re(z I conj(V + U)) / (|V| + |U|). That is exact,
    and linear in z once the currents are known: `flows` holds its factors.
    """
    feeder = circuit.feeder
    base_ohm, count, phases = feeder.vn_kv**2, len(s_mva), feeder.n_phases
    anchors = np.zeros(1, int) if anchors is None else anchors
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
    grid = (feeder.upstream, loops, gains, z, y, source, feeder.three_wire, slot, loads.node, loads.share)
    s_mva, level_pu = np.ascontiguousarray(s_mva, complex), np.ascontiguousarray(level_pu, float)
    out = Solution(
        np.empty((count, phases, feeder.n_chains + 1)),
        np.empty((count if flows else 0, phases, feeder.n_chains, feeder.n_parts)),
    )
    thread_map(
        lambda rows: sweep(
            *grid, s_mva[rows], level_pu[rows], 1 / base_ohm, tolerance, out.vm_pu[rows], out.flows[rows]
        ),
        blocks(count, SNAPSHOTS_PER_TASK),
    )
    return out


def as_complex(ohm: Floats) -> Complexes:
    """(..., S) complex impedances from (..., D) real ones."""
    return ohm[..., ::2] + 1j * ohm[..., 1::2]
