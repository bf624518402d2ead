"""Uniform samples of a polytope, by coordinate hit-and-run after rounding."""

import numpy as np

from ..arrays import Bools, Floats
from ..kernels.device import array_module, batch_size, choose_device, to_host
from ..kernels.random import streams
from ..kernels.threads import blocks, thread_map
from ..kernels.walk import Columns, Walkers, hit_and_run
from .rounding import round_polytope

WALKERS = {"cpu": 8, "cuda": 8192}
BURN_IN = 60  # sweeps
# Of the matrix, that a walker visits in one launch. A GPU that drives a display ends launches of a few seconds.
MOST_ENTRIES = {"cpu": 10**8, "cuda": 10**5}
SCOUTS = 400  # samples that show which rows are out of reach
POINTS_AT_ONCE = 2048
OUT_OF_REACH = 5.0  # standard deviations of a row's slack


def sample_polytope(matrix: Floats, bound: Floats, count: int, rng: np.random.Generator, device: str = "cpu") -> Floats:
    """(count, dimensions) points of `matrix @ x <= bound`, which must be bounded and have x = 0 inside."""
    rounded = round_polytope(matrix, bound)
    near = np.ones(len(matrix), bool) if count < 4 * SCOUTS else _within_reach(rounded.matrix, rng)
    points = _walk(rounded.matrix[near], count, rng, device)
    # What is uniform in a larger polytope is uniform in ours, once the few points outside are replaced
    inside = _inside(rounded.matrix[~near], points)
    if inside.mean() < 0.99:
        points = _walk(rounded.matrix, count, rng, device)
    else:
        points[~inside] = points[rng.choice(np.flatnonzero(inside), count - inside.sum())]
    return mapped(points, rounded.basis, rounded.centre)


def mapped(points: Floats, basis: Floats, origin: Floats) -> Floats:
    """(count, dimensions) points, each made `origin + basis @ point` in place."""

    def move(rows: slice) -> None:
        np.add(points[rows] @ basis.T, origin, out=points[rows])

    thread_map(move, blocks(len(points), POINTS_AT_ONCE))
    return points


def _within_reach(matrix: Floats, rng: np.random.Generator) -> Bools:
    used = _walk(matrix, SCOUTS, rng, "cpu") @ matrix.T
    near = used.mean(0) + OUT_OF_REACH * used.std(0) > 1
    # Every coordinate keeps a bound on each side
    near[matrix.argmax(0)] = near[matrix.argmin(0)] = True
    return near


def _inside(matrix: Floats, points: Floats) -> Bools:
    def of(rows: slice) -> Bools:
        doubtful = matrix[np.abs(matrix) @ np.abs(points[rows]).max(0) > 1]
        return np.all(doubtful @ points[rows].T <= 1, 0)

    return np.concatenate(thread_map(of, blocks(len(points), POINTS_AT_ONCE)))


def _walk(matrix: Floats, count: int, rng: np.random.Generator, device: str) -> Floats:
    """Points of `matrix @ y <= 1`, walker after walker, one sweep apart."""
    # Rows with the same zeros come together, which keeps the columns short
    columns, (rows, dimensions) = Columns.of(matrix[np.lexsort(matrix.T != 0)]), matrix.shape
    device = choose_device(device, 6.0 * count * len(columns.values))
    n_walkers = min(WALKERS[device], count)
    draws, stream, xp = -(-count // n_walkers), streams(rng, n_walkers), array_module(device)
    columns = Columns(*map(xp.asarray, columns))
    at_once = n_walkers if device == "cpu" else batch_size(device, 8 * (rows + (draws + 2) * dimensions))
    moves = range(-BURN_IN * dimensions, draws * dimensions, max(MOST_ENTRIES[device] // rows, 1))
    points = []
    for batch in blocks(n_walkers, at_once):
        size = batch.stop - batch.start
        walkers = Walkers(xp.zeros((size, dimensions)), xp.ones((size, rows)), xp.asarray(stream[batch]))
        out = xp.empty((size, draws, dimensions))
        for first in moves:
            hit_and_run.run(size, columns, walkers, first, min(moves.step, moves.stop - first), out, device=device)
        points.append(to_host(out).reshape(-1, dimensions))
    return (points[0] if len(points) == 1 else np.concatenate(points))[:count]
