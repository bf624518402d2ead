"""The paper's pipeline for one feeder."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats, Ints
from ..drops import Drops
from ..estimate import Estimate
from ..measurement.model import Model
from . import doubts
from .body import Body, bound
from .directions import exchanges, plausible_types, type_distance
from .envelope import envelope
from .interior import solve_program
from .linearize import linearize
from .pilot import Pilot
from .refinement import Penalty, chain_uptake, make_shelf, refine, snap
from .region import Region, Solver
from .sampling import mapped, sample_polytope
from .summary import Refined, kin, left_open, summarise
from .survey import Survey, survey

if TYPE_CHECKING:
    from . import Polytope

ASKEW = 0.005  # a cable some four times this far from every type casts doubt on its length
CAUTION = 2.0  # on the noise, for errors that are not independent
SCOUTING_ROUNDS, SCOUTS = 3, 16  # to find the rows of a long series that bound the samples


@dataclass(frozen=True)
class Toolchain:
    solve: Solver
    sample: Callable[[Floats, Floats, int, np.random.Generator, str], Floats]


def toolchain(name: str) -> Toolchain:
    if name == "native":
        return Toolchain(solve_program, sample_polytope)
    from . import published

    published.require()
    return Toolchain(published.solve_program, published.sample_polytope)


def identify(model: Model, options: "Polytope", rng: np.random.Generator, device: str) -> Estimate:
    tools = toolchain(options.toolchain)
    body = bound(make_region(model, options, tools, rng), options)
    view = survey(body, options)
    samples = sample(body, view.free, options.n_samples, tools, rng, device)
    refined = draw_to_library(body, view, samples, options, rng, device)
    return conclude(body, view, refined, options)


def make_region(model: Model, options: "Polytope", tools: Toolchain, rng: np.random.Generator) -> Region:
    """The rows of LinDistFlow, re-linearised, within the library's envelope."""
    drops = Drops.of(model)
    if not drops.crossed[model.feeder.chain].any():
        raise doubts.nothing_to_compare(model.feeder)
    pilot = Pilot.of(drops, envelope(model.feeder, options), rng)
    return Region(pilot, linearize(pilot, options.relinearize), tools.solve)


def sample(body: Body, free: Ints, count: int, tools: Toolchain, rng: np.random.Generator, device: str) -> Floats:
    """(count, free, D) uniform samples of the polytope's section through its centre along the free lines."""
    region, shape = body.region, body.centre[free].shape
    if not len(free):
        return np.zeros((count, *shape))
    directions = exchanges(region.feeder, free)

    def draw(sampler: Callable[..., Floats], count: int) -> Floats:
        matrix, slack = region.halfspaces(body.centre, body.width, free)
        touched = matrix.any(1)
        points = sampler(matrix[touched] @ directions, slack[touched], count, rng, device)
        return mapped(points, directions, body.centre[free].ravel()).reshape(count, *shape)

    for _ in range(0 if region.complete else SCOUTING_ROUNDS):
        scouts = np.tile(body.centre, (SCOUTS, 1, 1))
        scouts[:, free] = draw(sample_polytope, SCOUTS)
        if not region.cut_off(scouts, body.width):
            break
    return draw(tools.sample, count)


def draw_to_library(
    body: Body, view: Survey, samples: Floats, options: "Polytope", rng: np.random.Generator, device: str
) -> Refined:
    region, feeder = body.region, body.region.feeder
    penalty = None
    if options.refine and options.rho:
        middle = (region.matrix * body.centre).sum((1, 2)) + region.residual(body.centre)[region.rows]
        penalty = Penalty.of(
            region.matrix, middle, body.width, region.envelope, body.centre, options.rho, options.learning_rate
        )
    varies = (feeder.lines.length_std > 0) | (kin(feeder).sum(2) > 1).any(1) | (penalty is not None)
    lines = np.union1d(view.free, np.flatnonzero(varies))
    ohm = samples
    if len(lines) > len(view.free):
        ohm = np.tile(body.centre[lines], (len(samples), 1, 1))
        ohm[:, np.searchsorted(lines, view.free)] = samples
    std = feeder.lines.length_std[lines]
    stretch = np.exp(std * rng.standard_normal(ohm.shape[:2])) if std.any() else np.broadcast_to(1.0, ohm.shape[:2])
    keep_sums = options.keep_sums and options.refine and penalty is None
    uptake = chain_uptake(feeder, region.envelope, view.spread, view.free) if keep_sums else None
    shelf = make_shelf(feeder, lines, view.offered, uptake)
    types, refined = refine(shelf, stretch, ohm, penalty, options.n_steps, device)
    fixed_types, fixed_ohm = snap(feeder, body.centre, view.offered)
    if not options.refine:
        refined, fixed_ohm = ohm, body.centre
    return Refined(lines, types, refined, fixed_types, fixed_ohm)


def conclude(body: Body, view: Survey, refined: Refined, options: "Polytope") -> Estimate:
    feeder, linear = body.region.feeder, body.region.linear
    estimate = summarise(feeder, refined, linear.ohm, body.region.pilot.spread(linear.noise))
    held = view.unsettled & ~np.isin(np.arange(feeder.n_lines), view.free)
    too_narrow = view.noisy & options._by_minimax
    if (unsampled := (held | too_narrow) & ~view.foreign).any():
        distance = type_distance(feeder, linear.ohm, body.region.pilot.spread(CAUTION * linear.noise))
        estimate = left_open(feeder, estimate, unsampled, distance)
    lost = view.noisy & (estimate.probability.max(1) < 0.95)
    askew = ~plausible_types(feeder, linear.ohm, view.spread, ASKEW).any(1) & ~view.foreign
    findings = (
        *doubts.noisy_readings(feeder, lost, linear.error_bound, options.relinearize),
        *doubts.about_lines(feeder, held_open=held & ~too_narrow, off_library=askew, unknown_flow=view.cut),
    )
    figures = {"minimax_pu": body.minimax / 2, "tolerance_pu": body.width / 2, "free_lines": float(len(view.free))}
    return replace(estimate, findings=findings, figures=figures)
