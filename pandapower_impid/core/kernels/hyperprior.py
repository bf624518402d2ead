"""The learned prior inside the sampler: its parameters given the types, and the options' prior given them.

A line continues the family of the one above it with chance `stay`, and else draws one by `share`. A record names the
true type with chance `reliability`, and else any type. With these two coin flips drawn, every parameter is conjugate.
"""

import math

from ..arrays import Ints
from .device import device_function
from .layout import LINKS, NO_LINK, ROLES, Options, Scratch, State, Structure
from .random import normal, uniform

LEAST_SHARE = 1e-9


@device_function
def _gamma(random: Ints, shape: float) -> float:
    """By Marsaglia and Tsang."""
    boost = 1.0
    if shape < 1:
        boost, shape = uniform(random) ** (1 / shape), shape + 1
    d = shape - 1 / 3
    while True:
        x = normal(random)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(random)) < x * x / 2 + d - d * v + d * math.log(v):
            return boost * d * v


@device_function
def _beta(random: Ints, yes: float, no: float) -> float:
    a = _gamma(random, yes)
    return min(max(a / (a + _gamma(random, no)), LEAST_SHARE), 1 - LEAST_SHARE)


@device_function
def draw_parameters(r: int, options: Options, tree: Structure, state: State, scratch: Scratch) -> None:
    """One Gibbs step for replica r's `share`, `stay` and `reliability`."""
    random, share, stay = state.random[r], state.share[r], state.stay[r]
    fresh, links, foreign = scratch.by_family[r], scratch.links[r], share.shape[1] - 2
    for role in range(ROLES):
        for family in range(foreign + 1):
            fresh[role, family] = 0
    for link in range(LINKS):
        links[link, 0] = links[link, 1] = 0
    founded, unfounded = 0, 0

    for chain in range(len(tree.parent)):
        above = options.last[state.choice[r, tree.parent[chain]]] if tree.parent[chain] >= 0 else -1
        at = options.types_at[state.choice[r, chain]] - tree.first_line[chain]
        for line in range(tree.first_line[chain], tree.first_line[chain + 1]):
            kind, role, link = options.types[at + line], tree.role[line], tree.link[line]
            family = tree.family[kind]
            if family == above and uniform(random) * (stay[link] + (1 - stay[link]) * share[role, family]) < stay[link]:
                links[link, 0] += 1
            else:
                links[link, 1] += 1
                fresh[role, family] += 1
            above = family
            if tree.record[line] >= 0:
                by_luck = (1 - state.reliability[r]) * tree.record_chance[line]
                if kind == tree.record[line] and uniform(random) * (state.reliability[r] + by_luck) > by_luck:
                    founded += 1
                else:
                    unfounded += 1

    for role in range(ROLES):
        total, inside = 0.0, 0.0
        for family in range(foreign):
            share[role, family] = max(
                _gamma(random, tree.concentration[role, family] + fresh[role, family]), LEAST_SHARE
            )
            total, inside = total + share[role, family], inside + fresh[role, family]
        foreign_share = _beta(random, tree.foreign_odds[0] + fresh[role, foreign], tree.foreign_odds[1] + inside)
        for family in range(foreign):
            share[role, family] *= (1 - foreign_share) / total
        share[role, foreign] = foreign_share
    for link in range(NO_LINK):
        stay[link] = _beta(random, tree.stay_odds[link, 0] + links[link, 0], tree.stay_odds[link, 1] + links[link, 1])
    state.reliability[r] = _beta(random, 2.0 + founded, 1.0 + unfounded)


@device_function
def draw_candidates(r: int, options: Options, state: State, scratch: Scratch) -> None:
    """A systematic sample of each chain's slots, given that it holds one of the present option's.

    The sample is an auxiliary variable: with each prior divided by the option's slots, moves within it stay exact.
    """
    candidates = scratch.candidates[r]
    for chain in range(state.choice.shape[1]):
        present, stride, end = state.choice[r, chain], options.stride[chain], options.start[chain]
        own, first = options.slot_at[present], options.slot_at[end]
        own += int(uniform(state.random[r]) * (options.slot_at[present + 1] - own))
        for slot in range(first + (own - first) % stride, options.slot_at[options.start[chain + 1]], stride):
            candidates[end], end = options.in_slot[slot], end + 1
        scratch.ends[r, chain] = end


@device_function
def weigh_options(r: int, options: Options, tree: Structure, state: State, scratch: Scratch) -> None:
    """Fill replica r's `bonus`, and the `log_prior` of its candidates, up to a constant."""
    share, stay, bonus, log_share = state.share[r], state.stay[r], state.bonus[r], scratch.by_family[r]
    for role in range(ROLES):
        for family in range(share.shape[1] - 1):
            log_share[role, family] = math.log(share[role, family])
            for link in range(NO_LINK):
                bonus[link, role, family] = math.log(1 + stay[link] / (1 - stay[link]) / share[role, family])
    odds = state.reliability[r] / (1 - state.reliability[r])

    for chain in range(len(tree.parent)):
        candidates = scratch.candidates[r, options.start[chain] : scratch.ends[r, chain]]
        log_prior = state.log_prior[r, options.start[chain] :]
        for i in range(len(candidates)):
            log_prior[i] = options.log_weight[candidates[i]]
        for line in range(tree.first_line[chain], tree.first_line[chain + 1]):
            role, link, record = tree.role[line], tree.link[line], tree.record[line]
            offset = line - tree.first_line[chain]
            for_record = math.log(1 + odds / tree.record_chance[line]) if record >= 0 else 0.0
            for i in range(len(candidates)):
                at = options.types_at[candidates[i]] + offset
                family = tree.family[options.types[at]]
                value = log_share[role, family] + (for_record if options.types[at] == record else 0.0)
                if offset > 0 and family == tree.family[options.types[at - 1]]:
                    value += bonus[link, role, family]
                log_prior[i] += value
