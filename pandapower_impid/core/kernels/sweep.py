"""Backward-forward sweep over many snapshots, with loop currents for closed rings.

Snapshots are solved in tiles. Arrays of a tile are (node, phase, real or imaginary, snapshot), so that on a CPU every
inner loop is vectorised. On a GPU a tile is one snapshot, and each thread has its own.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats, Ints
from .device import device_function, kernel

MAX_ITERATIONS = 60
TURN = np.exp(-2j * np.pi / 3 * np.arange(3))  # the phases' angles at a symmetric source


class Grid(NamedTuple):
    """A circuit in per unit of 1 MVA."""

    upstream: Ints  # (n,)
    loops: Floats  # (rings, n + 1) by the node below a chain
    gains: Complexes  # (rings, n + 1, S)
    z: Complexes  # (n + 1, S) the impedance above each node
    y: Complexes  # (n + 1, S) its shunt
    source: Complexes  # (2,) negative and zero sequence
    slot: Ints  # (n + 1,) a node's place among the levels, or -1 if its voltage magnitude is not given
    three_wire: bool
    per_ohm: float


class Connections(NamedTuple):
    """Where power is drawn, or a voltage is read."""

    node: Ints  # (K,)
    share: Floats  # (K, P) the part of each on each phase


class Tiles(NamedTuple):
    """Working memory: a tile of W snapshots for each thread."""

    s: Floats  # (threads, n + 1, P, 2, W)
    v: Floats  # likewise
    i: Floats  # likewise
    around: Floats  # (threads, rings, P, 2, W)
    level: Floats  # (threads, anchors, P, W)
    common: Floats  # (threads, 2, W)
    change: Floats  # (threads, W)


@device_function
def _start(loads: Connections, s_mva: Complexes, levels: Floats, s: Floats, level: Floats, v: Floats) -> None:
    """Fill a tile from the first of these snapshots, with all voltages at the root's. Spare places get no load."""
    phases, width = v.shape[1], v.shape[3]
    count = min(width, len(s_mva))
    for phase in range(phases):
        for given in range(len(level)):
            for t in range(width):
                level[given, phase, t] = levels[t, given, phase] if t < count else 1.0
        re, im = TURN[phase].real, TURN[phase].imag
        for node in range(len(v)):
            for t in range(width):
                s[node, phase, 0, t] = s[node, phase, 1, t] = 0.0
                v[node, phase, 0, t], v[node, phase, 1, t] = level[0, phase, t] * re, level[0, phase, t] * im
        for load in range(len(loads.node)):
            share, own = phases * loads.share[load, phase], s[loads.node[load], phase]
            if share != 0:
                for t in range(count):
                    own[0, t] += share * s_mva[t, load].real
                    own[1, t] += share * s_mva[t, load].imag


@device_function
def _common_part(x: Floats, node: int, factor: Complexes, out: Floats) -> None:
    """What the phases share: (zero - positive-sequence factor) times the zero-sequence part of x."""
    if x.shape[1] == 3:
        a, b = (factor[node, 1] - factor[node, 0]).real / 3, (factor[node, 1] - factor[node, 0]).imag / 3
        for t in range(out.shape[1]):
            re = x[node, 0, 0, t] + x[node, 1, 0, t] + x[node, 2, 0, t]
            im = x[node, 0, 1, t] + x[node, 1, 1, t] + x[node, 2, 1, t]
            out[0, t], out[1, t] = a * re - b * im, a * im + b * re


@device_function
def _add(factor: float, x: Floats, out: Floats) -> None:
    """Of two (P, 2, W) arrays."""
    for phase in range(len(x)):
        for t in range(x.shape[2]):
            out[phase, 0, t] += factor * x[phase, 0, t]
            out[phase, 1, t] += factor * x[phase, 1, t]


@device_function
def _backward(grid: Grid, s: Floats, v: Floats, i: Floats, common: Floats) -> None:
    """The current into each node's subtree."""
    for node in range(len(v)):
        _common_part(v, node, grid.y, common)
        g, b = grid.y[node, 0].real, grid.y[node, 0].imag
        for phase in range(v.shape[1]):
            for t in range(v.shape[3]):
                re, im = v[node, phase, 0, t], v[node, phase, 1, t]
                inverse = 1 / (re * re + im * im)
                p, q = s[node, phase, 0, t] * inverse + g, s[node, phase, 1, t] * inverse - b
                i[node, phase, 0, t] = p * re + q * im + common[0, t]
                i[node, phase, 1, t] = p * im - q * re + common[1, t]
    for node in range(len(v) - 1, 0, -1):
        _add(1.0, i[node], i[grid.upstream[node - 1]])


@device_function
def _close_rings(grid: Grid, i: Floats, common: Floats, around: Floats) -> None:
    """Add the loop currents under which the drops around each ring cancel: see `rings.loop_gains`."""
    for ring in range(len(around)):
        for phase in range(i.shape[1]):
            for t in range(i.shape[3]):
                around[ring, phase, 0, t] = around[ring, phase, 1, t] = 0.0
        for node in range(1, len(i)):
            a, b = grid.gains[ring, node, 0].real, grid.gains[ring, node, 0].imag
            if a != 0 or b != 0:
                _common_part(i, node, grid.gains[ring], common)
                for phase in range(i.shape[1]):
                    for t in range(i.shape[3]):
                        re, im = i[node, phase, 0, t], i[node, phase, 1, t]
                        around[ring, phase, 0, t] += a * re - b * im + common[0, t]
                        around[ring, phase, 1, t] += a * im + b * re + common[1, t]
    for ring in range(len(around)):
        for node in range(1, len(i)):
            if grid.loops[ring, node] != 0:
                _add(-grid.loops[ring, node], around[ring], i[node])


@device_function
def _turn_root(source: Complexes, level: Floats, i: Floats, v: Floats) -> None:
    """Unbalanced current turns the root's phases against each other, through the impedance behind it."""
    for t in range(v.shape[3]):
        zero, negative = 0j, 0j
        for phase in range(3):
            current = complex(i[0, phase, 0, t] / 3, i[0, phase, 1, t] / 3)
            zero += current
            negative += current * TURN[phase]
        positive = (level[0, 0, t] + level[0, 1, t] + level[0, 2, t]) / 3
        for phase in range(3):
            u = positive * TURN[phase] - source[0] * negative * TURN[phase].conjugate() - source[1] * zero
            rescale = level[0, phase, t] / math.sqrt(u.real * u.real + u.imag * u.imag)
            v[0, phase, 0, t], v[0, phase, 1, t] = u.real * rescale, u.imag * rescale


@device_function
def _close_triangle(level: Floats, v: Floats) -> None:
    """Voltages between three wires add up to zero, so their magnitudes at the root fix their angles."""
    for t in range(v.shape[3]):
        ab, bc, ca = level[0, 0, t], level[0, 1, t], level[0, 2, t]
        re = (ca * ca - ab * ab - bc * bc) / (2 * ab)
        im = math.sqrt(max(bc * bc - re * re, 0.0))
        v[0, 1, 0, t], v[0, 1, 1, t] = re, -im
        v[0, 2, 0, t], v[0, 2, 1, t] = -ab - re, im


@device_function
def _forward(grid: Grid, level: Floats, i: Floats, v: Floats, common: Floats, change: Floats) -> None:
    """Voltages from the root outwards; `change` sums each snapshot's squared update."""
    for t in range(len(change)):
        change[t] = 0.0
    for node in range(1, len(v)):
        _common_part(i, node, grid.z, common)
        r, x, slot = grid.z[node, 0].real, grid.z[node, 0].imag, grid.slot[node]
        for phase in range(v.shape[1]):
            above, here, current = v[grid.upstream[node - 1], phase], v[node, phase], i[node, phase]
            for t in range(v.shape[3]):
                re = above[0, t] - r * current[0, t] + x * current[1, t] - common[0, t]
                im = above[1, t] - r * current[1, t] - x * current[0, t] - common[1, t]
                if slot >= 0:
                    rescale = level[slot, phase, t] / math.sqrt(re * re + im * im)
                    re, im = re * rescale, im * rescale
                change[t] += (re - here[0, t]) ** 2 + (im - here[1, t]) ** 2
                here[0, t], here[1, t] = re, im


@device_function
def _store_voltages(probes: Connections, v: Floats, change: Floats, most_change: float, out: Floats) -> None:
    count = min(len(change), len(out))
    for probe in range(len(probes.node)):
        for t in range(count):
            out[t, probe] = 0.0 if change[t] <= most_change else math.nan
        for phase in range(v.shape[1]):
            share, own = probes.share[probe, phase], v[probes.node[probe], phase]
            if share != 0:
                for t in range(count):
                    out[t, probe] += share * math.sqrt(own[0, t] ** 2 + own[1, t] ** 2)


@device_function
def _store_flows(grid: Grid, i: Floats, v: Floats, flows: Floats) -> None:
    """The factors F with |V_above| - |V_below| = F . (r, x, ...), exactly: see `powerflow.solve`."""
    phases = v.shape[1]
    for t in range(min(v.shape[3], len(flows))):
        for node in range(1, len(v)):
            above, zero_re, zero_im = grid.upstream[node - 1], 0.0, 0.0
            if phases == 3:
                zero_re = (i[node, 0, 0, t] + i[node, 1, 0, t] + i[node, 2, 0, t]) / 3
                zero_im = (i[node, 0, 1, t] + i[node, 1, 1, t] + i[node, 2, 1, t]) / 3
            for phase in range(phases):
                a, b, c, d = v[above, phase, 0, t], v[above, phase, 1, t], v[node, phase, 0, t], v[node, phase, 1, t]
                scale = grid.per_ohm / (math.sqrt(a * a + b * b) + math.sqrt(c * c + d * d))
                re, im, out = (a + c) * scale, (b + d) * scale, flows[t, phase, node - 1]
                a, b = i[node, phase, 0, t] - zero_re, i[node, phase, 1, t] - zero_im
                out[0], out[1] = a * re + b * im, a * im - b * re
                if len(out) == 4:
                    out[2], out[3] = zero_re * re + zero_im * im, zero_re * im - zero_im * re


@kernel
def sweep(
    start: int,
    stop: int,
    step: int,
    grid: Grid,
    loads: Connections,
    probes: Connections,
    tiles: Tiles,
    s_mva: Complexes,
    levels: Floats,
    tolerance: float,
    vm_pu: Floats,
    flows: Floats,
) -> None:
    """Fill the (T, probes) `vm_pu`, with NaN where a snapshot diverges, and `flows` unless that is empty.

    An item is a thread's tile, which takes its turn at the snapshots.
    """
    threads, width = tiles.change.shape
    for own in range(start, stop, step):
        s, v, i, level = tiles.s[own], tiles.v[own], tiles.i[own], tiles.level[own]
        common, change = tiles.common[own], tiles.change[own]
        for t in range(width):
            common[0, t] = common[1, t] = 0.0
        for first in range(own * width, len(s_mva), threads * width):
            _start(loads, s_mva[first:], levels[first:], s, level, v)
            if grid.three_wire:
                _close_triangle(level, v)
            for _ in range(MAX_ITERATIONS):
                _backward(grid, s, v, i, common)
                _close_rings(grid, i, common, tiles.around[own])
                if v.shape[1] == 3 and not grid.three_wire:
                    _turn_root(grid.source, level, i, v)
                _forward(grid, level, i, v, common, change)
                settled = 0
                for t in range(width):
                    settled += change[t] <= tolerance**2
                if settled == width:
                    break
            _store_voltages(probes, v, change, max(tolerance**2, 1e-12), vm_pu[first:])
            if len(flows):
                _store_flows(grid, i, v, flows[first:])
