"""The library's bounds on each line: a box, cut by two slanted lines in the r-x plane (24)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...findings import listing, refusal
from ..arrays import Floats
from ..network.feeder import Feeder

if TYPE_CHECKING:
    from . import Polytope

REACH = 3.0  # standard deviations of a length or an assumed value that the bounds allow for
PINNED_MARGIN = 0.2  # the share of the bounds' margins that a pinned line keeps
PLANES = {2: [(0, 1)], 4: [(0, 1), (2, 3), (0, 2)]}  # by D: x against r, x0 against r0, r0 against r


@dataclass(frozen=True)
class Envelope:
    """E walls `normals . ohm <= offsets` around each line's types; the first 2 D are the box."""

    normals: Floats  # (L, E, D) 1 / km
    offsets: Floats  # (L, E) ohm / km
    low: Floats  # (L, D) ohm, the box
    high: Floats  # (L, D)
    middle: Floats  # (L, D) ohm, the mean of the types
    spread: Floats  # (L, D, D) ohm, a square root of the covariance of what lies within the walls

    def slack(self, ohm: Floats) -> Floats:
        """(L, E) for (L, D) impedances; negative outside."""
        return self.offsets - np.einsum("led,ld->le", self.normals, ohm)


def block_diagonal(blocks: Floats) -> Floats:
    """(L E, L D) from (L, E, D)."""
    count, rows, columns = blocks.shape
    matrix = np.zeros((count, rows, count, columns))
    matrix[np.arange(count), :, np.arange(count)] = blocks
    return matrix.reshape(count * rows, count * columns)


def envelope(feeder: Feeder, options: "Polytope") -> Envelope:
    lines, scale, parts = feeder.lines, feeder.ohm_scale, feeder.n_parts
    _, first, group = np.unique(np.c_[lines.allowed, lines.pinned], axis=0, return_index=True, return_inverse=True)
    per_km = zip(*(_of_library(feeder, line, options) for line in first), strict=True)
    normals, offsets, middle, covariance = (np.array(values)[group.ravel()] for values in per_km)

    stretch = np.exp(REACH * lines.length_std)[:, None]
    offsets = np.maximum(offsets * stretch, offsets / stretch)
    covariance += lines.length_std[:, None, None] ** 2 * (covariance + middle[:, :, None] * middle[:, None])
    return Envelope(
        normals / scale[:, None],
        offsets,
        low=-offsets[:, parts : 2 * parts] * scale,
        high=offsets[:, :parts] * scale,
        middle=middle * scale,
        spread=np.linalg.cholesky(covariance) * scale[:, :, None],
    )


def _of_library(feeder: Feeder, line: int, options: "Polytope") -> tuple[Floats, Floats, Floats, Floats]:
    """Per km: the walls that hold each of a line's types with its margins, and the mean and covariance of those."""
    allowed, parts = feeder.lines.allowed[line], feeder.n_parts
    types, assumed = feeder.library.ohm_per_km[allowed], REACH * feeder.library.spread[allowed]
    margins = np.tile(np.array([options.r_bounds, options.x_bounds]).T - 1, parts // 2)
    margins *= PINNED_MARGIN if feeder.lines.pinned[line] else 1
    low, high = types * np.maximum(1 + margins[0] - assumed, 0), types * (1 + margins[1] + assumed)

    normals = np.vstack([np.eye(parts), -np.eye(parts), np.zeros((2 * len(PLANES[parts]), parts))])
    slanted = iter(normals[2 * parts :])
    for across, up in PLANES[parts]:
        along = np.r_[low[:, across], high[:, across]]
        for sign, heights in ((1, high[:, up]), (-1, -low[:, up])):
            next(slanted)[[across, up]] = -_roof_slope(along, np.tile(heights, 2)), sign
    offsets = np.maximum(normals[:, None] * low, normals[:, None] * high).sum(2).max(1)

    for wall, sign, given in ((2 * parts, 1, options.upper_line), (2 * parts + 1, -1, options.lower_line)):
        if given is not None:
            normals[wall, 0], offsets[wall] = -sign * given[0], sign * given[1]
    if not (types @ normals.T < offsets).all(1).any():
        label = feeder.lines.label[line]
        message = (
            f"None of the types of {listing('line', [label])} lies between lower_line and upper_line. "
            "Give them as (slope, intercept in ohm/km) of x against r, or leave them out."
        )
        raise refusal("empty_polytope", message, lines=(label,))
    covariance = np.cov(types.T, bias=True) + np.diag(((high - low) ** 2).mean(0) / 12)
    return normals, offsets, types.mean(0), covariance


def _roof_slope(along: Floats, height: Floats) -> float:
    """Of the straight line above all points that leaves the least area under it: the hull's edge over the middle."""
    middle = (along.min() + along.max()) / 2
    left, right = along <= middle, along > middle
    slopes = (height[right] - height[left, None]) / (along[right] - along[left, None])
    return float(slopes.flat[(height[left, None] + slopes * (middle - along[left, None])).argmax()])
