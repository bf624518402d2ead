"""Draw samples to the nearest types, under a penalty for leaving the polytope (25), as in the paper's section VI."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..arrays import NO_TYPE, Bools, Floats, Ints
from ..kernels.device import array_module, batch_size, choose_device, to_host
from ..kernels.pull import Shelf, nearest_types
from ..kernels.threads import blocks, thread_map
from ..network.feeder import Feeder
from .envelope import REACH, Envelope
from .pilot import Spread

PER_CENT = 0.01  # distances in the objective are per cent of each line's impedance


def choices(feeder: Feeder) -> Bools:
    """(L, K) the first type of each family that a line may have."""
    family, allowed = feeder.library.family, feeder.lines.allowed
    return allowed & ~(allowed @ np.triu(family[:, None] == family, 1))


def make_shelf(
    feeder: Feeder, lines: Ints | slice = slice(None), offered: Bools | None = None, uptake: Floats | None = None
) -> Shelf:
    """The (L, K) `offered` types of some lines, by default all their own. Without an uptake, each is on its own."""
    offered = choices(feeder) if offered is None else offered
    kinds = np.argsort(~offered, axis=1, kind="stable")
    chain = feeder.chain[lines]
    order = np.lexsort((-feeder.lines.km[lines], chain))
    return Shelf(
        ohm=feeder.type_ohm[lines],
        play=np.minimum(REACH * feeder.library.spread, 0.9),
        choices=np.where(np.take_along_axis(offered, kinds, 1), kinds, NO_TYPE)[lines],
        most_stretch=np.exp(REACH * feeder.lines.length_std[lines]),
        order=order,
        leads=np.full(len(chain), True)
        if uptake is None
        else order[np.searchsorted(chain, chain)] == np.arange(len(chain)),
        uptake=np.zeros((len(chain), feeder.n_parts, feeder.n_parts)) if uptake is None else uptake[lines],
    )


def chain_uptake(feeder: Feeder, envelope: Envelope, spread: Spread, free: Ints) -> Floats:
    """(L, D, D) how much of the rounding error of the longer lines in its chain each free line makes up for.

    It is the Kalman gain: a line takes more, the less the lines after it can take and the better the sum is known.
    """
    own = envelope.spread @ envelope.spread.swapaxes(1, 2)
    uptake = np.zeros_like(own)
    for chain in np.flatnonzero(np.bincount(feeder.chain[free]) > 1):
        lines = np.arange(*feeder.first_line[chain : chain + 2])
        root, of_length = spread.root[lines].sum(0), envelope.middle[lines] * feeder.lines.length_std[lines, None]
        shortest_first = lines[np.argsort(-feeder.lines.km[lines], kind="stable")][::-1]
        shortest_first = shortest_first[np.isin(shortest_first, free)]
        total = root @ root.T + of_length.T @ of_length + np.cumsum(own[shortest_first], axis=0)
        uptake[shortest_first] = own[shortest_first] @ np.linalg.inv(total)
    return uptake


def snap(feeder: Feeder, ohm: Floats, offered: Bools | None = None) -> tuple[Ints, Floats]:
    """The nearest (L,) types to (L, D) impedances, and their impedances."""
    types, snapped = refine(make_shelf(feeder, offered=offered), np.ones((1, len(ohm))), ohm[None])
    return types[0], snapped[0]


@dataclass(frozen=True)
class Penalty:
    """The polytope `lower <= rows @ ohm <= upper`, `normals . ohm <= offsets`, with distances in per cent.

    Each line steps by the learning rate, or by less where the penalty is so stiff that the descent would diverge.
    """

    rows: Floats  # (rows, L D)
    lower: Floats  # (rows,)
    upper: Floats  # (rows,)
    normals: Floats  # (L, E, D)
    offsets: Floats  # (L, 1, E)
    gain: Floats  # (L, 1) from the gradient to a step in ohm
    stride: Floats  # (L, 1) ohm, the longest step towards the library

    @classmethod
    def of(
        cls, matrix: Floats, middle: Floats, width: float, envelope: Envelope, centre: Floats, rho: float, rate: float
    ) -> "Penalty":
        """For (rows, L, D) `matrix` times the impedances within `width` of (rows,) `middle`."""
        unit = PER_CENT * np.linalg.norm(centre, axis=1)[:, None]
        norm = np.linalg.norm((matrix * unit).reshape(len(matrix), -1), axis=1)
        matrix, middle, norm = matrix[norm > 0], middle[norm > 0], norm[norm > 0]
        matrix = matrix / norm[:, None, None]
        wall_norm = np.linalg.norm(envelope.normals, axis=2) * unit
        sizes = np.abs(matrix * unit)
        curvature = np.tensordot(sizes.sum((1, 2)), sizes, 1).max(1) + wall_norm.shape[1]
        step = np.minimum(rate / PER_CENT, 1 / (rho * curvature))[:, None]
        return cls(
            matrix.reshape(len(matrix), -1),
            (middle - width) / norm,
            (middle + width) / norm,
            envelope.normals / wall_norm[:, :, None],
            (envelope.offsets / wall_norm)[:, None],
            rho * step * unit**2,
            step * unit,
        )

    def gradient(self, ohm: Any, xp: Any) -> Any:
        """Of half the squared violations, for (samples, L, D) impedances."""
        along = ohm.reshape(len(ohm), -1) @ self.rows.T
        along -= xp.clip(along, self.lower, self.upper)
        beyond = xp.maximum(ohm.swapaxes(0, 1) @ self.normals.swapaxes(1, 2) - self.offsets, 0)
        return (along @ self.rows).reshape(ohm.shape) + (beyond @ self.normals).swapaxes(0, 1)


def refine(
    shelf: Shelf, stretch: Floats, ohm: Floats, penalty: Penalty | None = None, steps: int = 0, device: str = "cpu"
) -> tuple[Ints, Floats]:
    """The types and refined impedances of (samples, lines, D) `ohm`; see `nearest_types` for `stretch`."""
    rows = 0 if penalty is None else len(penalty.rows) + penalty.offsets.size
    device = choose_device(device, ohm.size * (4.0 * rows * steps + 6 * shelf.choices.shape[1]))
    xp = array_module(device)
    shelf = Shelf(*map(xp.asarray, shelf))
    if penalty is not None:
        penalty = Penalty(*(xp.asarray(getattr(penalty, field.name)) for field in fields(penalty)))
    types, refined = np.empty(ohm.shape[:2], np.int16), np.empty(ohm.shape)

    def work(batch: slice) -> None:
        moving = xp.array(ohm[batch], order="C")
        types[batch] = to_host(descend(shelf, xp.array(stretch[batch], order="C"), moving, penalty, steps, device))
        refined[batch] = to_host(moving)

    batches = blocks(len(ohm), batch_size(device, 8 * (6 * ohm[0].size + 3 * rows + 1)))
    if device == "cpu":
        thread_map(work, batches)
    else:
        for batch in batches:
            work(batch)
    return types, refined


def descend(shelf: Shelf, stretch: Any, ohm: Any, penalty: Penalty | None, steps: int, device: str) -> Any:
    """Move `ohm` in place and return the types. All arrays are on the device, and nothing here leaves it."""
    xp = array_module(device)
    left, goal, types = xp.empty((len(ohm), ohm.shape[2])), xp.empty(ohm.shape), xp.empty(stretch.shape, np.int16)
    if penalty is None:
        # On the straight way to the nearest type it stays the nearest, so the descent ends there
        nearest_types.run(len(ohm), shelf, stretch, ohm, left, goal, types, device=device)
        ohm[...] = goal
        return types
    for _ in range(steps):
        ohm -= penalty.gain * penalty.gradient(ohm, xp)
        nearest_types.run(len(ohm), shelf, stretch, ohm, left, goal, types, device=device)
        goal -= ohm
        distance = xp.sqrt(xp.einsum("sld,sld->sl", goal, goal))[:, :, None]
        ohm += goal * (penalty.stride / xp.maximum(distance, penalty.stride))
    return types
