"""Drawing a block's chains one at a time, with a Gaussian approximation for those still undecided.

Under the approximations a block of chains is jointly normal, so each chain has a normal distribution given the ones
before it. Replacing its own approximation by its real options gives the weights to draw from, and their sum is the
step's importance weight.
"""

import math

from ..arrays import Floats, Ints
from .device import device_function
from .layout import ROLES, Blocks, Scratch, State, Target
from .random import normal, uniform
from .small import (
    Parts,
    Vector,
    dot,
    load,
    minus,
    plus,
    scaled,
    solve,
    solve_transposed,
    store,
    times,
    times_transposed,
)

NEGLIGIBLE = -22.0  # log of a weight, relative to the largest, that a random number of 32 bits would not hit


@device_function
def _exp(x: float) -> float:
    """Of x <= 0, within 1e-9, by Taylor's series and squaring. A call of the library's would take twice as long."""
    y = max(x, NEGLIGIBLE) / 128
    return (x > NEGLIGIBLE) * (1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))) ** 128


@device_function
def whiten(first: int, count: int, blocks: Blocks, target: Target, ohm: Floats, gradient: Floats, out: Floats) -> None:
    """Solve T' y = the gradient at `ohm` of the likelihood and the approximations, so that T step = y is their peak."""
    parts = target.parts
    for rank in range(count - 1, -1, -1):
        chain = blocks.chain[first + rank]
        away = minus(load(parts, ohm, chain), load(parts, blocks.approximation_mean, chain))
        slope = minus(load(parts, gradient, chain), scaled(load(parts, blocks.approximation_precision, chain), away))
        for later in range(rank + 1, count):
            tie = blocks.ties[blocks.ties_at[first + later] + rank]
            slope = minus(slope, times_transposed(parts, tie, load(parts, out, later)))
        store(parts, out, rank, solve_transposed(parts, blocks.own[first + rank], slope))


@device_function
def condition(
    place: int, rank: int, stepped: int, blocks: Blocks, target: Target, ohm: Floats, whitened: Floats, steps: Floats
) -> tuple[Vector, Vector, float]:
    """The mean of the place's chain, given its block's first `stepped` steps, and the pull from its approximation.

    With them comes the log of one over the approximation's density at the mean, up to a constant.
    """
    parts, chain, left = target.parts, blocks.chain[place], load(target.parts, whitened, rank)
    for before in range(stepped):
        left = minus(left, times(parts, blocks.ties[blocks.ties_at[place] + before], load(parts, steps, before)))
    mean = plus(load(parts, ohm, chain), solve(parts, blocks.own[place], left))
    away = minus(mean, load(parts, blocks.approximation_mean, chain))
    pull = scaled(load(parts, blocks.approximation_precision, chain), away)
    return mean, pull, dot(pull, away) / 2


@device_function
def _fit(parts: Parts, own: Vector, table: Floats, cavity: Floats, mean: Vector, pull: Vector) -> tuple[float, Vector]:
    """Log of an option's density integrated against the cavity, and how far that shifts its `own` mean, whitened."""
    offset = minus(own, mean)
    slope = minus(pull, times(parts, cavity, offset))
    shift = solve(parts, table, slope)
    return table[len(parts) * (len(parts) + 1) // 2] + (dot(offset, plus(pull, slope)) + dot(shift, shift)) / 2, shift


@device_function
def weigh(
    r: int,
    place: int,
    mean: Vector,
    pull: Vector,
    power: float,
    trial: Ints,
    problem: tuple,
    state: State,
    scratch: Scratch,
) -> float:
    """The log of the sum over the chain's candidates, given the decided neighbours. Leaves the running sums."""
    options, tree, blocks, target = problem
    chain, bonus, weights = blocks.chain[place], state.bonus[r], scratch.weights[r]
    head, tail, above = 0.0, scratch.by_family[r, ROLES], -1
    for family in range(len(tail)):
        tail[family] = 0.0
    if tree.parent[chain] >= 0 and trial[tree.parent[chain]] >= 0:
        line, above = tree.first_line[chain], options.last[trial[tree.parent[chain]]]
        head = bonus[tree.link[line], tree.role[line], above]
    for i in range(tree.child_start[chain], tree.child_start[chain + 1]):
        if trial[tree.children[i]] >= 0:
            line, family = tree.first_line[tree.children[i]], options.first[trial[tree.children[i]]]
            tail[family] += bonus[tree.link[line], tree.role[line], family]

    parts, first, top = target.parts, options.start[chain], -math.inf
    candidates, log_prior = scratch.candidates[r, first : scratch.ends[r, chain]], state.log_prior[r, first:]
    cavity, row = blocks.cavity[place], blocks.table_at[place] - first
    for i in range(len(candidates)):
        option = candidates[i]
        fit, _ = _fit(parts, load(parts, options.mean[option], 0), blocks.tables[row + option], cavity, mean, pull)
        prior = log_prior[i] + head * (options.first[option] == above) + tail[options.last[option]]
        weights[i] = weight = power * (prior + fit)
        top = max(top, weight)
    total = 0.0
    for i in range(len(candidates)):
        total += _exp(weights[i] - top)
        weights[i] = total
    return top + math.log(total)


@device_function
def draw(
    r: int,
    place: int,
    rank: int,
    mean: Vector,
    pull: Vector,
    power: float,
    problem: tuple,
    random: Ints,
    scratch: Scratch,
    ohm: Floats,
    steps: Floats,
) -> int:
    """An option by the weights. Step `rank` becomes the way from `ohm` to an impedance drawn from it."""
    options, _, blocks, target = problem
    parts, chain, weights = target.parts, blocks.chain[place], scratch.weights[r]
    first, last = options.start[chain], scratch.ends[r, chain] - options.start[chain] - 1
    mark, i = uniform(random) * weights[last], 0
    while i < last and weights[i] < mark:
        i += 1
    option = scratch.candidates[r, first + i]
    own, table = load(parts, options.mean[option], 0), blocks.tables[blocks.table_at[place] + option - first]
    _, shift = _fit(parts, own, table, blocks.cavity[place], mean, pull)
    for d in range(len(parts)):
        steps[rank * len(parts) + d] = normal(random) / math.sqrt(power)
    drawn = plus(own, solve_transposed(parts, table, plus(shift, load(parts, steps, rank))))
    store(parts, steps, rank, minus(drawn, load(parts, ohm, chain)))
    return option
