"""A wrong unit that noise hides from the screening: lines fit no type as read, and all do under one factor."""

from dataclasses import replace

import numpy as np

from ...findings import Finding
from ..arrays import Floats
from ..estimate import IDENTIFIED
from ..gaussian import Likelihood
from ..inference.fit import Fit
from ..screening.thresholds import UNIT
from ..screening.verdicts import Kind, Verdict
from ..screening.wording import finding
from .prior import NO_CONNECTIONS, Prior
from .relinearisation import start
from .summary import line_types

FACTORS = (2, 3, 4, 6, 12), (1 / 2, 1 / 3, 1 / 4)  # outwards from 1
SUSPECT = 0.15  # a line's probability of being outside the library; three times that before any reading
REPLICAS, SWEEPS = 2, 20


def wrong_unit(
    fit: Fit, likelihood: Likelihood, prior: Prior, probability: Floats, rng: np.random.Generator
) -> list[Finding]:
    """From the final `fit`, with its `likelihood` and the (L, K) probabilities of the types.

    Where resistance before the meters has taken up the factor, every line may have a type all the same.
    """
    typed = probability.sum(1).min() > 1 - SUSPECT or np.mean(probability.max(1) >= IDENTIFIED) > 0.5
    if typed and not prior.connections.mean[0]:
        return []
    # Guessed lengths would be the evidence, or a misfit that has another cause
    if fit.model.feeder.lines.unknown_length.mean() > 1 / 3 or fit.departs_from_tree or not fit.is_sound:
        return []
    sampler, as_read = start(fit, likelihood, prior, REPLICAS, rng, "cpu")
    best, factor, plain = as_read, 1.0, replace(prior, connections=NO_CONNECTIONS)
    least = start(fit, likelihood, plain, REPLICAS, rng, "cpu")[1] if prior.connections.mean[0] else as_read
    for side in FACTORS:
        for rival in side:
            grown, evidence = start(fit, likelihood.magnified(rival), plain, REPLICAS, rng, "cpu")
            if evidence < least:
                break
            if evidence > best:
                best, factor, sampler = evidence, rival, grown
    if best < as_read + UNIT:
        return []
    choices, _ = sampler.sweep(2 * SWEEPS, SWEEPS)
    foreign = line_types(fit.model.feeder, sampler.mixture.options, choices) >= prior.n_types
    verdict = Verdict.of(Kind.POSSIBLE_FACTOR, low=factor, high=factor, basis="library")
    return [] if foreign.mean((0, 1)).max() > 0.5 else [finding(fit.model, verdict)]
