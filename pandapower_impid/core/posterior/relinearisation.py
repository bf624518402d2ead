"""Tempered relinearisation: short runs of the sampler that move the linearisation to the library's solution.

The library pins what the continuous fit leaves open, above all reactance and shunts. On clean readings that lowers the
residual, which tells the types further apart, and so on until it falls no more.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..gaussian import Likelihood
from ..inference.fit import Fit
from ..inference.gauss_newton import refit, with_charging_bias
from ..inference.linearisation import spread_over_lines
from .blocks import Planner
from .connections import Split, learn_connections
from .factors import RESISTANCE_STD, FeederFactors
from .options import mixture_of
from .prior import Prior
from .sampler import Sampler
from .summary import line_ohms, line_types, shares

PARTICLES = 48
SWEEPS = 12
MOST_STAGES = 9
FIRST_SIGNAL_TO_NOISE, SHARPENING = 3e4, 8.0
UNSUPPORTED = 8.0  # log evidence below the best replica's; its estimates scatter by 2 or so
CHARGING_CAUTION = 100.0


def start(
    fit: Fit, likelihood: Likelihood, prior: Prior, replicas: int, rng: np.random.Generator, device: str
) -> tuple[Sampler, float]:
    """A sampler that is ready to sweep, and the log evidence."""
    mixture = mixture_of(fit.model.feeder, prior, likelihood, fit.prior, rng)
    sampler = Sampler(prior, likelihood, mixture, replicas, rng, device)
    return sampler, float(logsumexp(sampler.particle_filter(PARTICLES)) - np.log(replicas))


def start_by_strata(
    fit: Fit,
    factors: FeederFactors,
    planner: Planner,
    prior: Prior,
    replicas: int,
    rng: np.random.Generator,
    device: str,
) -> Sampler:
    """Replicas that start at different scales of all resistances. Those that find no support there join the others."""
    if fit.is_exact:  # two lines then fix the scale
        return start(fit, factors.likelihood, prior, replicas, rng, device)[0]
    narrow, shifts, log_prior = factors.strata()
    mixture = mixture_of(fit.model.feeder, prior, factors.likelihood, fit.prior, rng)
    sampler = Sampler(prior, narrow, mixture, replicas, rng, device, planner)
    stratum = np.arange(replicas) % len(shifts)
    support = sampler.particle_filter(PARTICLES, shifts[stratum]) + log_prior[stratum]
    supported = support > support.max() - UNSUPPORTED
    sources = np.where(supported, np.arange(replicas), np.resize(np.flatnonzero(supported), replicas))
    sampler.release(factors.likelihood, sources)
    return sampler


def relinearised(fit: Fit, prior: Prior, rng: np.random.Generator) -> tuple[Fit, Prior, FeederFactors, Planner]:
    """The error of an early linearisation may exceed the noise, so the runs trust the readings only step by step.

    The last run's planner serves the main run too.
    """
    feeder, fit = fit.model.feeder, with_charging_bias(fit)
    # Until there are types, only lines of exact length say what the factors act on
    listed = spread_over_lines(fit.model, fit.chain_ohm) * prior.exact_length[:, None]
    # A line whose wrong capacitance shows could fit as a foreign one, and would then keep that capacitance
    trust = FIRST_SIGNAL_TO_NOISE / (CHARGING_CAUTION if fit.charging_error > 1 else 1)
    for stage in range(MOST_STAGES):
        doubt = SHARPENING**-stage
        blur = max(doubt * fit.signal / fit.voltage_std / trust, 1.0)
        likelihood, runs = (fit.likelihood if stage else fit.unscattered_likelihood).tempered(blur**2), []
        prior = replace(prior, connections=learn_connections(fit, likelihood, prior))
        # A calculation mostly takes the data sheet as it is, and then resolves types that a free factor would confuse
        for spread in (RESISTANCE_STD, 0.0)[: 1 + (fit.is_exact and prior.exact_length.all())]:
            factors = FeederFactors.of(fit, likelihood, listed * fit.is_exact, spread, prior.connections)
            runs.append((*start(fit, factors.likelihood, prior, 2, rng, "cpu"), factors, spread))
        sampler, _, factors, spread = max(runs, key=lambda run: run[1])
        choices, chain_ohm = sampler.sweep(SWEEPS, SWEEPS // 2)
        types = line_types(feeder, sampler.mixture.options, choices).reshape(-1, feeder.n_lines)
        split = Split.of(feeder, prior, sampler.mixture, choices.reshape(len(types), -1), chain_ohm, rng)
        ohm = line_ohms(feeder, prior, types, split.chain_ohm, rng)
        amount = factors.draw(chain_ohm.reshape(len(types), -1), rng).mean(0)
        as_fitted = (types >= prior.n_types) & prior.exact_length
        listed = np.where(as_fitted[..., None], ohm, prior.mean[np.arange(feeder.n_lines), types]).mean(0)
        seeming = ohm.mean(0) + np.outer(split.ohm.mean(0), feeder.in_series) + factors.added(amount)
        before, fit = fit, refit(fit, seeming, shares(types, prior.n_types))
        settled = fit.is_steady(before) and fit.is_linear and before.charging_error < 1 + 2 * fit.charging_error
        if blur < 2 and (settled or before.departs_from_tree):  # under a wrong tree, no types will settle it
            break
    prior = replace(prior, connections=learn_connections(fit, fit.likelihood, prior))
    return fit, prior, FeederFactors.of(fit, fit.likelihood, listed, spread, prior.connections), sampler.planner
