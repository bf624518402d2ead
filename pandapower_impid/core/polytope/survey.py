"""What the polytope leaves open of each line, judged before any sampling."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Bools, Ints
from ..identifiability import identifiability
from .body import Body
from .directions import free_lines, plausible_types, rivals
from .pilot import NOISE_LEVELS, Spread
from .refinement import choices

if TYPE_CHECKING:
    from . import Polytope

FOREIGN = 0.03  # a cable some four times this far from every type is none of them


@dataclass(frozen=True)
class Survey:
    """What the polytope's width means for each line."""

    spread: Spread
    unsettled: Bools  # (L,) more than one type is within reach
    noisy: Bools  # (L,) the same, though exact readings would leave only one
    offered: Bools  # (L, K) the types to refine towards
    cut: Bools  # (L,) sensors lie on both sides, but no row crosses it
    free: Ints  # the lines to sample

    @property
    def foreign(self) -> Bools:
        """(L,) no type is within reach."""
        return np.logical_not(self.offered.any(1))


def survey(body: Body, options: "Polytope") -> Survey:
    pilot, linear, model = body.region.pilot, body.region.linear, body.region.pilot.drops.model
    feeder = model.feeder
    # Least squares narrows with every row, and a polytope does not: it is as wide as a few rows per unknown leave it
    blur = max(body.width, linear.error_bound) / 4 / np.sqrt(pilot.fitted_share(linear.noise) + 1e-9)
    spread, exact = pilot.spread(max(blur, linear.noise)), pilot.spread(NOISE_LEVELS[0])
    unsettled, at_best = (rivals(feeder, body.centre, s).sum(1) > 1 for s in (spread, exact))
    plausible = plausible_types(feeder, linear.ohm, spread, FOREIGN) | feeder.lines.pinned[:, None]
    offered = choices(feeder) & plausible.any(1, keepdims=True)
    if feeder.has_neutral:
        # Distances would be ruled by zero-sequence values that the readings often do not show
        offered &= plausible @ (feeder.library.family[:, None] == feeder.library.family)
    cut = model.seen[feeder.chain] & ~pilot.drops.crossed[feeder.chain]
    if options.free is not None:
        free = np.isin(feeder.lines.label, options.free)
    elif options._by_minimax:
        # The minimax residual understates noise, so samples of that sliver could not show what noise leaves open
        free = free_lines(feeder, identifiability(model), body.centre, at_best | cut, exact)
    else:
        free = free_lines(feeder, identifiability(model), body.centre, unsettled | cut, spread)
    return Survey(spread, unsettled, unsettled & ~at_best, offered, cut, np.flatnonzero(free))
