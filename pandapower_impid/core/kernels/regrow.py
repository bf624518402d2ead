"""Drawing chains one at a time, with a Gaussian stand-in for those still undecided.

Under the stand-ins a block of chains is jointly normal, so each chain has a normal distribution given the ones before
it. Replacing its own stand-in by its real options gives the weights to draw from, and their sum is the step's
importance weight. On the whole feeder, with many particles, that is sequential Monte Carlo (`grow`). On a few chains,
with the weight of the present state in the acceptance ratio, it is an exact Metropolis-Hastings move (`sample`).
"""

import math

from ..arrays import Floats, Ints
from .device import device_function, kernel
from .hyperprior import draw_candidates, draw_parameters, weigh_options
from .layout import ROLES, Blocks, Options, Scratch, State, Structure, Target
from .random import uniform

NEGLIGIBLE = -30.0  # log of a weight, relative to the largest
RIGID = -1e-4  # log_shrink above which the readings cannot tell one impedance of an option from another
UNFELT = 1e-6  # squared step, in standard errors, that is not worth a pass over the precision matrix
MEAN, PULL, OFFSET, SLOPE, DRAW = range(5)  # rows of Scratch.small


@device_function
def _whiten(block: int, blocks: Blocks, target: Target, ohm: Floats, gradient: Floats, out: Floats) -> None:
    """Solve T' y = the gradient at `ohm` of the likelihood and the stand-ins, so that T step = y is their peak."""
    parts, first = len(target.parts), blocks.start[block]
    size = parts * (blocks.start[block + 1] - first)
    for i in range(size):
        j = blocks.chain[first + i // parts] * parts + i % parts
        out[i] = gradient[j] + blocks.stand_in_precision[j] * (blocks.stand_in_mean[j] - ohm[j])
    for i in range(size - 1, -1, -1):
        row = blocks.factors[blocks.factor_at[block] + i * size :]
        out[i] /= row[i]
        value = out[i]
        for j in range(i):
            out[j] -= row[j] * value


@device_function
def _condition(
    block: int, rank: int, blocks: Blocks, target: Target, ohm: Floats, whitened: Floats, step: Floats, small: Floats
) -> float:
    """The MEAN of the block's chain `rank`, given the `step`s before it, and the PULL away from its stand-in.

    Returns the log of one over the stand-in's density at the mean, up to a constant.
    """
    parts, first = len(target.parts), blocks.start[block]
    size, at, total = parts * (blocks.start[block + 1] - first), blocks.chain[first + rank] * parts, 0.0
    for d in range(parts):
        i = rank * parts + d
        row = blocks.factors[blocks.factor_at[block] + i * size :]
        known = 0.0
        for j in range(rank * parts):
            known += row[j] * step[j]
        for j in range(d):
            known += row[rank * parts + j] * small[OFFSET, j]
        small[OFFSET, d] = (whitened[i] - known) / row[i]
        small[MEAN, d] = ohm[at + d] + small[OFFSET, d]
        away = small[MEAN, d] - blocks.stand_in_mean[at + d]
        small[PULL, d] = blocks.stand_in_precision[at + d] * away
        total += small[PULL, d] * away / 2
    return total


@device_function
def _fit(place: int, row: int, option: int, options: Options, blocks: Blocks, target: Target, small: Floats) -> float:
    """Log of the option's density integrated against the cavity. Leaves its posterior mean, whitened, in DRAW."""
    parts, value = len(target.parts), blocks.log_shrink[row]
    for d in range(parts):
        small[OFFSET, d] = options.mean[option, d] - small[MEAN, d]
    for d in range(parts):
        slope = small[PULL, d]
        for e in range(parts):
            slope -= blocks.cavity[place, d, e] * small[OFFSET, e]
        small[SLOPE, d] = slope
        value += small[OFFSET, d] * (small[PULL, d] + slope) / 2
    for d in range(parts):
        along = 0.0
        for e in range(parts):
            along += blocks.spread[row, d, e] * small[SLOPE, e]
        small[DRAW, d] = along
        value += along * along / 2
    return value


@device_function
def _weigh(r: int, place: int, power: float, trial: Ints, problem: tuple, state: State, scratch: Scratch) -> float:
    """The log of the sum over the chain's candidates, given the decided neighbours. Leaves the running sums."""
    options, tree, blocks, target = problem
    chain, bonus, weights = blocks.chain[place], state.bonus[r], scratch.weights[r]
    head, tail = scratch.by_family[r, ROLES], scratch.by_family[r, ROLES + 1]
    for family in range(len(head)):
        head[family] = tail[family] = 0.0
    if tree.parent[chain] >= 0 and trial[tree.parent[chain]] >= 0:
        line, family = tree.first_line[chain], options.last[trial[tree.parent[chain]]]
        head[family] = bonus[tree.link[line], tree.role[line], family]
    for i in range(tree.child_start[chain], tree.child_start[chain + 1]):
        if trial[tree.children[i]] >= 0:
            line, family = tree.first_line[tree.children[i]], options.first[trial[tree.children[i]]]
            tail[family] += bonus[tree.link[line], tree.role[line], family]

    first, count, top = options.start[chain], scratch.ends[r, chain] - options.start[chain], -math.inf
    small, log_prior, table = scratch.small[r], state.log_prior[r], blocks.table_at[place] - first
    for i in range(count):
        option = scratch.candidates[r, first + i]
        prior = log_prior[option] + head[options.first[option]] + tail[options.last[option]]
        weights[i] = power * (prior + _fit(place, table + option, option, options, blocks, target, small))
        top = max(top, weights[i])
    total = 0.0
    for i in range(count):
        if weights[i] - top > NEGLIGIBLE:
            total += math.exp(weights[i] - top)
        weights[i] = total
    return top + math.log(total)


@device_function
def _draw(
    r: int, place: int, power: float, problem: tuple, random: Ints, scratch: Scratch, ohm: Floats, step: Floats
) -> int:
    """An option by the weights; `step` gets the way from `ohm` to an impedance drawn from it."""
    options, _, blocks, target = problem
    parts, chain, weights, small = len(target.parts), blocks.chain[place], scratch.weights[r], scratch.small[r]
    first, count = options.start[chain], scratch.ends[r, chain] - options.start[chain]
    mark, i = uniform(random) * weights[count - 1], 0
    while i < count - 1 and weights[i] < mark:
        i += 1
    option = scratch.candidates[r, first + i]
    row = blocks.table_at[place] + option - first
    _fit(place, row, option, options, blocks, target, small)
    for d in range(0, parts, 2):  # Box-Muller gives two normal draws at once
        radius, angle = math.sqrt(-2 * math.log(uniform(random)) / power), 2 * math.pi * uniform(random)
        small[DRAW, d] += radius * math.cos(angle)
        small[DRAW, d + 1] += radius * math.sin(angle)
    for d in range(parts):
        value = options.mean[option, d] - ohm[chain * parts + d]
        for e in range(parts):
            value += blocks.spread[row, e, d] * small[DRAW, e]
        step[d] = value
    return option


@device_function
def _regrow(r: int, block: int, power: float, problem: tuple, state: State, scratch: Scratch) -> None:
    """One Metropolis-Hastings move that draws a block's chains anew."""
    options, _, blocks, target = problem
    parts, first, count = len(target.parts), blocks.start[block], blocks.start[block + 1] - blocks.start[block]
    ohm, choice, trial, gradient = state.ohm[r], state.choice[r], scratch.trial[r], scratch.gradient[r]
    whitened, step, small = scratch.whitened[r], scratch.step[r], scratch.small[r]
    _whiten(block, blocks, target, ohm, gradient, whitened)
    for i in range(count * parts):
        step[i] = 0.0

    # The first chain's weight is the same on the way back as on the way there
    log_ratio = 0.0
    for rank in range(1, count):
        trial[blocks.chain[first + rank]] = -1
    for rank in range(1, count):
        log_ratio -= power * _condition(block, rank, blocks, target, ohm, whitened, step, small)
        log_ratio -= _weigh(r, first + rank, power, trial, problem, state, scratch)
        trial[blocks.chain[first + rank]] = choice[blocks.chain[first + rank]]
    for rank in range(count):
        trial[blocks.chain[first + rank]] = -1
    moved = False
    for rank in range(count):
        log_weight = power * _condition(block, rank, blocks, target, ohm, whitened, step, small)
        log_weight += _weigh(r, first + rank, power, trial, problem, state, scratch)
        log_ratio += log_weight if rank else 0.0
        option = _draw(r, first + rank, power, problem, state.random[r], scratch, ohm, step[rank * parts :])
        chain = blocks.chain[first + rank]
        trial[chain], row = option, blocks.table_at[first + rank] + option - options.start[chain]
        moved = moved or option != choice[chain] or blocks.log_shrink[row] < RIGID

    accepted = moved and (log_ratio >= 0 or uniform(state.random[r]) < math.exp(log_ratio))
    for rank in range(count):
        chain = blocks.chain[first + rank]
        if accepted:
            for d in range(parts):
                change, coupling = step[rank * parts + d], target.precision[chain * parts + d]
                if change * change * coupling[chain * parts + d] > UNFELT or choice[chain] != trial[chain]:
                    ohm[chain * parts + d] += change
                    for j in range(len(gradient)):
                        gradient[j] -= change * coupling[j]
            choice[chain] = trial[chain]
        trial[chain] = choice[chain]


@device_function
def _refresh(r: int, target: Target, state: State, scratch: Scratch) -> None:
    """The gradient from scratch, so that rounding errors cannot pile up."""
    away = scratch.step[r]
    for i in range(len(away)):
        away[i] = state.ohm[r, i] - target.centre[i]
    for i in range(len(away)):
        row, total = target.precision[i], 0.0
        for j in range(len(away)):
            total += row[j] * away[j]
        scratch.gradient[r, i] = target.gradient[i] - total
    for chain in range(state.choice.shape[1]):
        scratch.trial[r, chain] = state.choice[r, chain]


@kernel
def sample(
    start: int,
    stop: int,
    stride: int,
    options: Options,
    tree: Structure,
    blocks: Blocks,
    target: Target,
    state: State,
    scratch: Scratch,
    powers: Floats,
    learn: bool,
    choices: Ints,
    ohms: Floats,
) -> None:
    """A sweep of each replica for each of the `powers` to which the posterior is raised.

    The last sweeps are stored in (R, kept, n) `choices` and (R, kept, N) `ohms`.
    """
    problem = (options, tree, blocks, target)
    for r in range(start, stop, stride):
        for sweep in range(len(powers)):
            if learn:
                draw_parameters(r, options, tree, state, scratch)
            draw_candidates(r, options, state, scratch)
            weigh_options(r, options, tree, state, scratch)
            if sweep % 8 == 0:
                _refresh(r, target, state, scratch)
            for block in range(len(blocks.chance)):
                if uniform(state.random[r]) < blocks.chance[block]:
                    _regrow(r, block, powers[sweep], problem, state, scratch)
            row = sweep - (len(powers) - choices.shape[1])
            if row >= 0:
                for chain in range(choices.shape[2]):
                    choices[r, row, chain] = state.choice[r, chain]
                for i in range(ohms.shape[2]):
                    ohms[r, row, i] = state.ohm[r, i]


@device_function
def _resample(random: Ints, log_weights: Floats, steps: Floats, trials: Ints, decided: int) -> float:
    """Systematic resampling in place: a particle that leaves no offspring takes a copy of one that leaves several.

    Returns the log of the mean weight.
    """
    count, top, total = len(log_weights), -math.inf, 0.0
    for p in range(count):
        top = max(top, log_weights[p])
    for p in range(count):
        total += math.exp(log_weights[p] - top)
    running, placed, offspring = uniform(random), 0, log_weights
    for p in range(count):
        running += count * math.exp(log_weights[p] - top) / total
        offspring[p] = (min(int(running), count) if p < count - 1 else count) - placed
        placed += int(offspring[p])
    vacant = 0
    for p in range(count):
        while offspring[p] > 1:
            while offspring[vacant] > 0:
                vacant += 1
            for i in range(decided):
                steps[vacant, i] = steps[p, i]
            for chain in range(trials.shape[1]):
                trials[vacant, chain] = trials[p, chain]
            offspring[vacant], offspring[p] = 1, offspring[p] - 1
    return top + math.log(total / count)


@kernel
def grow(
    start: int,
    stop: int,
    stride: int,
    options: Options,
    tree: Structure,
    blocks: Blocks,
    target: Target,
    state: State,
    scratch: Scratch,
    steps: Floats,
    trials: Ints,
    log_weights: Floats,
    log_evidence: Floats,
) -> None:
    """Sequential Monte Carlo through the one block that holds every chain; a replica's state becomes one particle.

    The particles live in (R, particles, N) `steps`, (R, particles, n) `trials`, -1 at first, and (R, particles)
    `log_weights`. (R,) `log_evidence` gets the log of the mean importance weight.
    """
    problem, parts = (options, tree, blocks, target), len(target.parts)
    for r in range(start, stop, stride):
        random, whitened, small = state.random[r], scratch.whitened[r], scratch.small[r]
        weigh_options(r, options, tree, state, scratch)
        _whiten(0, blocks, target, target.centre, target.gradient, whitened)
        for rank in range(len(blocks.chain)):
            for p in range(steps.shape[1]):
                log_weights[r, p] = _condition(0, rank, blocks, target, target.centre, whitened, steps[r, p], small)
                log_weights[r, p] += _weigh(r, rank, 1.0, trials[r, p], problem, state, scratch)
            log_evidence[r] += _resample(random, log_weights[r], steps[r], trials[r], rank * parts)
            for p in range(steps.shape[1]):
                _condition(0, rank, blocks, target, target.centre, whitened, steps[r, p], small)
                _weigh(r, rank, 1.0, trials[r, p], problem, state, scratch)
                step = steps[r, p, rank * parts :]
                trials[r, p, blocks.chain[rank]] = _draw(r, rank, 1.0, problem, random, scratch, target.centre, step)
        chosen = int(uniform(random) * steps.shape[1])
        for rank in range(len(blocks.chain)):
            chain = blocks.chain[rank]
            state.choice[r, chain] = trials[r, chosen, chain]
            for d in range(parts):
                state.ohm[r, chain * parts + d] = target.centre[chain * parts + d] + steps[r, chosen, rank * parts + d]
