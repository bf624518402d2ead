"""Effective samples per second of the native sampler, PolytopeWalk and hopsy, each on one thread.

The others get the polytope simplified and rounded by PolyRound, and that time is not counted; the native sampler's
own rounding is. The effective sample size is hopsy's (ArviZ's), of the worst coordinate. On the simplex the exact
means are known, so the error shows a walk that is not uniform. Needs the extras `paper` and `bench`.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import hopsy
import numpy as np
import polytopewalk
from toolchains import paper_case
from workload import print_machine, print_table, timed

from pandapower_impid import Polytope
from pandapower_impid.core.arrays import Floats
from pandapower_impid.core.kernels.threads import threads
from pandapower_impid.core.polytope import pipeline, published
from pandapower_impid.core.polytope.directions import exchanges
from pandapower_impid.core.polytope.sampling import sample_polytope

SIMPLEX_DIMENSIONS = 10


def feeder_polytope() -> Floats:
    """`matrix @ x <= 1` over the free directions of the paper's experiment."""
    model, options = paper_case()[3], Polytope()
    region = pipeline.make_region(model, options, pipeline.toolchain("native"), np.random.default_rng(0))
    body = pipeline.bound(region, options)
    free = pipeline.survey(body, options).free
    matrix, bound = region.halfspaces(body.centre, body.width, free)
    return (matrix / bound[:, None])[matrix.any(1)] @ exchanges(model.feeder, free)


def simplex() -> Floats:
    """With its mean at the origin."""
    return np.vstack([-np.eye(SIMPLEX_DIMENSIONS), np.ones(SIMPLEX_DIMENSIONS)])


def samplers(matrix: Floats) -> dict[str, Callable[[int], Floats]]:
    rounded, back = published.round_polytope(matrix)
    ones, start = np.ones(len(rounded)), np.zeros(rounded.shape[1])

    def by_polytopewalk(walk: Any, thinning: int) -> Callable[[int], Floats]:
        return lambda count: back(walk.generateCompleteWalk(count * thinning, start, rounded, ones, 0, thinning, 0))

    def by_hopsy(proposal: type, thinning: int) -> Callable[[int], Floats]:
        chain = hopsy.MarkovChain(hopsy.Problem(rounded, ones), proposal, starting_point=start)
        return lambda count: back(hopsy.sample(chain, hopsy.RandomNumberGenerator(0), count, thinning)[1][0])

    return {
        "native": lambda count: sample_polytope(matrix, np.ones(len(matrix)), count, np.random.default_rng(0)),
        "PolytopeWalk, Dikin": by_polytopewalk(polytopewalk.dense.DikinWalk(r=0.5), published.THINNING),
        "PolytopeWalk, hit-and-run": by_polytopewalk(polytopewalk.dense.HitAndRun(0.5, 1e-4), published.THINNING),
        "hopsy, coordinate hit-and-run": by_hopsy(hopsy.UniformCoordinateHitAndRunProposal, 2 * len(start)),
        "hopsy, hit-and-run": by_hopsy(hopsy.UniformHitAndRunProposal, len(start)),
        "hopsy, billiard walk": by_hopsy(hopsy.BilliardWalkProposal, 2),
    }


def compare(name: str, matrix: Floats, count: int, centred: bool) -> Iterator[list[str]]:
    for sampler, draw in samplers(matrix).items():
        draw(2000)
        seconds, points = timed(partial(draw, count))
        effective = hopsy.ess(points[None]).min()
        error = f"{np.abs(points.mean(0) / points.std(0)).max():.3f}" if centred else ""
        yield [name, sampler, f"{seconds:.2f}", f"{effective:.0f}", f"{effective / seconds:.0f}", error]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30_000, help="(default: 30000)")
    args = parser.parse_args()
    print_machine()
    with threads(1):
        feeder = feeder_polytope()
        rows = [
            *compare(f"IEEE feeder, {feeder.shape[1]} dimensions", feeder, args.samples, centred=False),
            *compare(f"simplex, {SIMPLEX_DIMENSIONS} dimensions", simplex(), args.samples, centred=True),
        ]
    header = ["Polytope", "Sampler", "Seconds", "Effective samples", "Per second", "Worst mean, in standard deviations"]
    print_table(f"{args.samples} samples", header, rows)


if __name__ == "__main__":
    main()
