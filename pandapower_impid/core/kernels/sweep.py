"""Backward-forward sweep over many snapshots, with loop currents for closed rings.

Snapshots are solved in tiles, with the snapshot as the innermost index and real and imaginary parts apart,
so that every inner loop is vectorised. Arrays of a tile are (node, phase, real or imaginary, snapshot).
"""

import numpy as np

from ..arrays import Complexes, Floats, Ints
from .compiler import REORDERED, compiled

TILE = 32
MAX_ITERATIONS = 60
TURN = np.exp(-2j * np.pi / 3 * np.arange(3))  # the phases' angles at a symmetric source

_inner = compiled(REORDERED, inner=True)


@_inner
def _common_part(x: Floats, node: int, factor: Complexes, out: Floats) -> None:
    """What the phases share: (zero - positive-sequence factor) times the zero-sequence part of x."""
    if x.shape[1] == 3:
        a, b = (factor[node, 1] - factor[node, 0]).real / 3, (factor[node, 1] - factor[node, 0]).imag / 3
        for t in range(out.shape[1]):
            re = x[node, 0, 0, t] + x[node, 1, 0, t] + x[node, 2, 0, t]
            im = x[node, 0, 1, t] + x[node, 1, 1, t] + x[node, 2, 1, t]
            out[0, t], out[1, t] = a * re - b * im, a * im + b * re


@_inner
def _backward(upstream: Ints, y: Complexes, s: Floats, v: Floats, i: Floats, common: Floats) -> None:
    """The current into each node's subtree."""
    for node in range(len(v)):
        _common_part(v, node, y, common)
        g, b = y[node, 0].real, y[node, 0].imag
        for phase in range(v.shape[1]):
            for t in range(v.shape[3]):
                re, im = v[node, phase, 0, t], v[node, phase, 1, t]
                inverse = 1 / (re * re + im * im)
                p, q = s[node, phase, 0, t] * inverse + g, s[node, phase, 1, t] * inverse - b
                i[node, phase, 0, t] = p * re + q * im + common[0, t]
                i[node, phase, 1, t] = p * im - q * re + common[1, t]
    flat = i.reshape(len(i), -1)
    for chain in range(len(upstream) - 1, -1, -1):
        above, below = flat[upstream[chain]], flat[chain + 1]
        for k in range(len(above)):
            above[k] += below[k]


@_inner
def _close_rings(loops: Floats, gains: Complexes, i: Floats, common: Floats, around: Floats) -> None:
    """Add the loop currents under which the drops around each ring cancel: see `rings.loop_gains`."""
    around[:] = 0
    for ring in range(len(loops)):
        for node in range(1, len(i)):
            if gains[ring, node, 0] != 0:
                _common_part(i, node, gains[ring], common)
                a, b = gains[ring, node, 0].real, gains[ring, node, 0].imag
                for phase in range(i.shape[1]):
                    for t in range(i.shape[3]):
                        re, im = i[node, phase, 0, t], i[node, phase, 1, t]
                        around[ring, phase, 0, t] += a * re - b * im + common[0, t]
                        around[ring, phase, 1, t] += a * im + b * re + common[1, t]
    flat, circling = i.reshape(len(i), -1), around.reshape(len(loops), -1)
    for ring in range(len(loops)):
        for node in range(1, len(i)):
            if loops[ring, node] != 0:
                for k in range(flat.shape[1]):
                    flat[node, k] -= loops[ring, node] * circling[ring, k]


@_inner
def _turn_root(source: Complexes, level: Floats, i: Floats, v: Floats) -> None:
    """Unbalanced current turns the root's phases against each other, through the impedance behind it."""
    for t in range(v.shape[3]):
        zero, negative = 0j, 0j
        for phase in range(3):
            current = complex(i[0, phase, 0, t], i[0, phase, 1, t])
            zero += current / 3
            negative += current * TURN[phase] / 3
        positive = (level[0, 0, t] + level[0, 1, t] + level[0, 2, t]) / 3
        for phase in range(3):
            u = positive * TURN[phase] - source[0] * negative / TURN[phase] - source[1] * zero
            u *= level[0, phase, t] / abs(u)
            v[0, phase, 0, t], v[0, phase, 1, t] = u.real, u.imag


@_inner
def _close_triangle(level: Floats, v: Floats) -> None:
    """Voltages between three wires add up to zero, so their magnitudes at the root fix their angles."""
    for t in range(v.shape[3]):
        ab, bc, ca = level[0, 0, t], level[0, 1, t], level[0, 2, t]
        re = (ca * ca - ab * ab - bc * bc) / (2 * ab)
        im = np.sqrt(max(bc * bc - re * re, 0.0))
        v[0, 1, 0, t], v[0, 1, 1, t] = re, -im
        v[0, 2, 0, t], v[0, 2, 1, t] = -ab - re, im


@_inner
def _forward(
    upstream: Ints, z: Complexes, slot: Ints, level: Floats, i: Floats, v: Floats, common: Floats, change: Floats
) -> None:
    """Voltages from the root outwards; `change` sums each snapshot's squared update."""
    change[:] = 0
    for node in range(1, len(v)):
        above = upstream[node - 1]
        _common_part(i, node, z, common)
        r, x = z[node, 0].real, z[node, 0].imag
        for phase in range(v.shape[1]):
            for t in range(v.shape[3]):
                re = v[above, phase, 0, t] - r * i[node, phase, 0, t] + x * i[node, phase, 1, t] - common[0, t]
                im = v[above, phase, 1, t] - r * i[node, phase, 1, t] - x * i[node, phase, 0, t] - common[1, t]
                if slot[node] >= 0:
                    rescale = level[slot[node], phase, t] / np.sqrt(re * re + im * im)
                    re, im = re * rescale, im * rescale
                change[t] += (re - v[node, phase, 0, t]) ** 2 + (im - v[node, phase, 1, t]) ** 2
                v[node, phase, 0, t], v[node, phase, 1, t] = re, im


@_inner
def _store_flows(upstream: Ints, per_ohm: float, i: Floats, v: Floats, vm: Floats, flows: Floats) -> None:
    """The factors F with |V_above| - |V_below| = F . (r, x, ...), exactly: see `powerflow.solve`."""
    phases, width = v.shape[1], v.shape[3]
    zero, factors = np.zeros((2, width)), np.empty((4, width))
    for node in range(1, len(v)):
        above = upstream[node - 1]
        if phases == 3:
            for part in range(2):
                for t in range(width):
                    zero[part, t] = (i[node, 0, part, t] + i[node, 1, part, t] + i[node, 2, part, t]) / 3
        for phase in range(phases):
            for t in range(width):
                scale = per_ohm / (vm[above, phase, t] + vm[node, phase, t])
                re = (v[above, phase, 0, t] + v[node, phase, 0, t]) * scale
                im = (v[above, phase, 1, t] + v[node, phase, 1, t]) * scale
                a, b = i[node, phase, 0, t] - zero[0, t], i[node, phase, 1, t] - zero[1, t]
                factors[0, t], factors[1, t] = a * re + b * im, a * im - b * re
                factors[2, t], factors[3, t] = zero[0, t] * re + zero[1, t] * im, zero[0, t] * im - zero[1, t] * re
            for t in range(len(flows)):
                for part in range(flows.shape[3]):
                    flows[t, phase, node - 1, part] = factors[part, t]


@_inner
def _settled(change: Floats, tolerance: float) -> bool:
    settled = 0
    for t in range(len(change)):
        settled += change[t] <= tolerance**2
    return settled == len(change)


@compiled(REORDERED)
def sweep(
    upstream: Ints,
    loops: Floats,
    gains: Complexes,
    z: Complexes,
    y: Complexes,
    source: Complexes,
    three_wire: bool,
    slot: Ints,
    load_node: Ints,
    load_share: Floats,
    s_mva: Complexes,
    levels: Floats,
    per_ohm: float,
    tolerance: float,
    vm_out: Floats,
    flows_out: Floats,
) -> None:
    """Fill `vm_out` (NaN where a snapshot diverges) and, unless it is empty, `flows_out`.

    `z` is the impedance above each node and `y` its shunt, in per unit of 1 MVA. `slot` is a node's place in `levels`,
    or -1 if its voltage magnitude is not given. `loops` and `gains` are by ring, and by the node below a chain.
    """
    nodes, phases = len(y), load_share.shape[1]
    width = min(TILE, len(s_mva))
    shape = (nodes, phases, 2, width)
    s, v, i = np.empty(shape), np.empty(shape), np.empty(shape)
    vm, level = np.empty((nodes, phases, width)), np.empty((levels.shape[1], phases, width))
    common, change, around = np.zeros((2, width)), np.empty(width), np.empty((len(loops), phases, 2, width))

    for start in range(0, len(s_mva), width):
        count = min(width, len(s_mva) - start)
        s[:], level[:] = 0, 1
        for load, node in enumerate(load_node):
            for phase in range(phases):
                share = phases * load_share[load, phase]
                if share != 0:
                    for t in range(count):
                        s[node, phase, 0, t] += share * s_mva[start + t, load].real
                        s[node, phase, 1, t] += share * s_mva[start + t, load].imag
        for t in range(count):  # a copy between slices would take seconds longer to compile
            for given in range(len(level)):
                for phase in range(phases):
                    level[given, phase, t] = levels[start + t, given, phase]
        for node in range(nodes):
            for phase in range(phases):
                for t in range(width):
                    v[node, phase, 0, t] = level[0, phase, t] * TURN[phase].real
                    v[node, phase, 1, t] = level[0, phase, t] * TURN[phase].imag
        if three_wire:
            _close_triangle(level, v)

        for _ in range(MAX_ITERATIONS):
            _backward(upstream, y, s, v, i, common)
            if len(loops):
                _close_rings(loops, gains, i, common, around)
            if phases == 3 and not three_wire:
                _turn_root(source, level, i, v)
            _forward(upstream, z, slot, level, i, v, common, change)
            if _settled(change, tolerance):
                break

        for node in range(nodes):
            for phase in range(phases):
                for t in range(width):
                    vm[node, phase, t] = np.sqrt(v[node, phase, 0, t] ** 2 + v[node, phase, 1, t] ** 2)
        for t in range(count):
            converged = change[t] <= max(tolerance**2, 1e-12)
            for phase in range(phases):
                for node in range(nodes):
                    vm_out[start + t, phase, node] = vm[node, phase, t] if converged else np.nan
        if len(flows_out):
            _store_flows(upstream, per_ohm, i, v, vm, flows_out[start : start + count])
