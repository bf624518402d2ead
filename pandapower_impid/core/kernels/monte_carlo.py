"""The two uses of the proposal.

On the whole feeder, with many particles, it is sequential Monte Carlo (`particle_filter`). On a few chains, with the
weight of the present state in the acceptance ratio, it is an exact Metropolis-Hastings move (`sample`).
"""

import math

from ..arrays import Floats, Ints
from .device import device_function, kernel
from .hyperprior import draw_candidates, draw_parameters, weigh_options
from .layout import Blocks, Options, Scratch, State, Structure, Target
from .proposal import condition, draw, weigh, whiten
from .random import normal, uniform
from .small import Vector, dot, load, minus, plus, scaled, store, times_transposed

UNFELT = 1e-5  # squared step, in standard errors, that is not worth a pass over the precision matrix
REFRESHED = 32  # sweeps between gradients from scratch


@device_function
def _feel(chain: int, step: Vector, target: Target, gradient: Floats) -> None:
    """Bring the gradient up to date with a chain's step. Where D is 2, the rows `c` and `d` repeat `a` and `b`."""
    first, last = chain * len(target.parts), (chain + 1) * len(target.parts) - 1
    rows = target.precision
    a, b, c, d = rows[first], rows[first + 1], rows[last - 1], rows[last]
    if dot(scaled(step, step), (a[first], b[first + 1], c[last - 1], d[last])) > UNFELT:
        for j in range(len(gradient)):
            change = step[0] * a[j] + step[1] * b[j]
            gradient[j] -= change + step[2] * c[j] + step[3] * d[j] if len(target.parts) == 4 else change


@device_function
def _metropolis_hastings(r: int, block: int, power: float, problem: tuple, state: State, scratch: Scratch) -> None:
    """One Metropolis-Hastings move that draws a block's chains anew."""
    _, _, blocks, target = problem
    first, count = blocks.start[block], blocks.start[block + 1] - blocks.start[block]
    ohm, choice, trial, random = state.ohm[r], state.choice[r], scratch.trial[r], state.random[r]
    whitened, steps = scratch.whitened[r], scratch.step[r]
    whiten(first, count, blocks, target, ohm, scratch.gradient[r], whitened)

    # The way back, on which all steps are zero, and the way there. The first chain's weight is the same on both.
    log_ratio = 0.0
    for there in range(2):
        for rank in range(1, count):
            trial[blocks.chain[first + rank]] = -1
        for rank in range(1 - there, count):
            place, chain = first + rank, blocks.chain[first + rank]
            mean, pull, log_weight = condition(place, rank, rank * there, blocks, target, ohm, whitened, steps)
            log_weight = power * log_weight + weigh(r, place, mean, pull, power, trial, problem, state, scratch)
            if there:
                log_ratio += log_weight if rank else 0.0
                trial[chain] = draw(r, place, rank, mean, pull, power, problem, random, scratch, ohm, steps)
            else:
                log_ratio -= log_weight
                trial[chain] = choice[chain]

    accepted = log_ratio >= 0 or uniform(random) < math.exp(log_ratio)
    for rank in range(count):
        chain = blocks.chain[first + rank]
        if accepted:
            step = load(target.parts, steps, rank)
            store(target.parts, ohm, chain, plus(load(target.parts, ohm, chain), step))
            _feel(chain, step, target, scratch.gradient[r])
            choice[chain] = trial[chain]
        trial[chain] = choice[chain]


@device_function
def _shift(r: int, k: int, power: float, options: Options, target: Target, state: State, scratch: Scratch) -> None:
    """A Gibbs step of all chains along a common direction. Sharp readings would let no block take it alone."""
    parts, ohm, gradient, common, felt = (
        target.parts,
        state.ohm[r],
        scratch.gradient[r],
        target.common[k],
        target.felt[k],
    )
    slope, curvature = 0.0, 0.0
    for i in range(len(ohm)):
        slope, curvature = slope + common[i] * gradient[i], curvature + common[i] * felt[i]
    for chain in range(state.choice.shape[1]):
        mean, root = options.mean[state.choice[r, chain]], options.root[state.choice[r, chain]]
        along = times_transposed(parts, root, load(parts, common, chain))
        slope -= dot(along, times_transposed(parts, root, minus(load(parts, ohm, chain), load(parts, mean, 0))))
        curvature += dot(along, along)
    if curvature > 0:
        amount = slope / curvature + normal(state.random[r]) / math.sqrt(power * curvature)
        for i in range(len(ohm)):
            ohm[i], gradient[i] = ohm[i] + amount * common[i], gradient[i] - amount * felt[i]


@device_function
def _refresh(r: int, target: Target, state: State, scratch: Scratch) -> None:
    """The gradient from scratch, so that rounding errors cannot pile up."""
    parts, gradient = target.parts, scratch.gradient[r]
    for i in range(len(gradient)):
        gradient[i] = target.gradient[i]
    for chain in range(state.choice.shape[1]):
        _feel(chain, minus(load(parts, state.ohm[r], chain), load(parts, target.centre, chain)), target, gradient)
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
    before: int,
    choices: Ints,
    ohms: Floats,
    begin: int,
    end: int,
) -> None:
    """Sweeps `begin` to `end` of a run that has one for each of the `powers` to which the posterior is raised.

    The run's last sweeps are stored in (R, kept, n) `choices` and (R, kept, N) `ohms`. The sweeps `before` it set which
    blocks are due. The replicas visit a block together, while its tables are in the cache.
    """
    problem, replicas = (options, tree, blocks, target), range(start, stop, stride)
    for sweep in range(begin, end):
        for r in replicas:
            if learn:
                draw_parameters(r, options, tree, state, scratch)
            draw_candidates(r, options, state, scratch)
            weigh_options(r, options, tree, state, scratch)
            if sweep % REFRESHED == 0:
                _refresh(r, target, state, scratch)
            if len(target.common):
                _shift(r, (before + sweep) % len(target.common), powers[sweep], options, target, state, scratch)
        for block in range(len(blocks.period)):
            if (before + sweep + block) % blocks.period[block] == 0:
                for r in replicas:
                    _metropolis_hastings(r, block, powers[sweep], problem, state, scratch)
        row = sweep - (len(powers) - choices.shape[1])
        if row >= 0:
            for r in replicas:
                for chain in range(choices.shape[2]):
                    choices[r, row, chain] = state.choice[r, chain]
                for i in range(ohms.shape[2]):
                    ohms[r, row, i] = state.ohm[r, i]


@device_function
def _resample(random: Ints, log_weights: Floats, steps: Floats, trials: Ints, decided: int) -> float:
    """Systematic resampling in place: a particle that leaves no offspring takes a copy of one that leaves several.

    Returns the log of the mean weight. `log_weights` is left with 0 for the copies and 1 for the others.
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
            vacant, offspring[p] = vacant + 1, offspring[p] - 1
    return top + math.log(total / count)


@kernel
def particle_filter(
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
    first: int,
    end: int,
) -> None:
    """Sequential Monte Carlo through the one block that holds every chain; a replica's state becomes one particle.

    Each replica takes the target's gradient to hold at its own `ohm`. The particles live in (R, particles, N) `steps`,
    (R, particles, n) `trials`, -1 at first, and (R, particles) `log_weights`. (R,) `log_evidence` gains the log of the
    mean importance weight. One call decides the chains from rank `first` to before `end`.
    """
    problem, parts = (options, tree, blocks, target), len(target.parts)
    for r in range(start, stop, stride):
        random, whitened, centre = state.random[r], scratch.whitened[r], state.ohm[r]
        if not first:
            weigh_options(r, options, tree, state, scratch)
            whiten(0, len(blocks.chain), blocks, target, centre, target.gradient, whitened)
        for rank in range(first, end):
            chain = blocks.chain[rank]
            for again in range(2):  # a weight does not depend on the draw, so only the copies need another
                for p in range(steps.shape[1]):
                    if not again or log_weights[r, p] == 0:
                        step, trial = steps[r, p], trials[r, p]
                        mean, pull, log_weight = condition(rank, rank, rank, blocks, target, centre, whitened, step)
                        log_weights[r, p] = log_weight + weigh(r, rank, mean, pull, 1.0, trial, problem, state, scratch)
                        trial[chain] = draw(r, rank, rank, mean, pull, 1.0, problem, random, scratch, centre, step)
                if not again:
                    log_evidence[r] += _resample(random, log_weights[r], steps[r], trials[r], rank * parts)
        if end < len(blocks.chain):
            continue
        chosen = int(uniform(random) * steps.shape[1])
        for rank, chain in enumerate(blocks.chain):
            state.choice[r, chain] = trials[r, chosen, chain]
            for d in range(parts):
                centre[chain * parts + d] += steps[r, chosen, rank * parts + d]
