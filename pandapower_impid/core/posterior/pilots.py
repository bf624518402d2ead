"""Short runs of the sampler that move the linearisation to the library's solution.

The library pins what the continuous fit leaves open, above all reactance and shunts. On clean readings that lowers the
residual, which tells the types further apart, and so on until it falls no more.
"""

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Floats
from ..identifiability import STEADY
from ..inference.fit import Fit
from ..inference.likelihood import Likelihood
from ..inference.linalg import diagonal_blocks
from ..inference.rounds import refit, with_charging_bias
from .options import make_menu
from .prior import Prior
from .sampler import Sampler
from .summary import line_ohms, line_types, shares

PARTICLES = 48
SWEEPS = 12
MAX_PILOTS = 9
FIRST_SIGNAL_TO_NOISE, SHARPENING = 3e4, 8.0
CHARGING_CAUTION = 100.0


def start(
    fit: Fit, likelihood: Likelihood, prior: Prior, replicas: int, rng: np.random.Generator, device: str
) -> Sampler:
    menu = make_menu(fit.model.feeder, prior, likelihood, fit.prior, rng)
    sampler = Sampler(prior, likelihood, menu, replicas, rng, device)
    sampler.grow(PARTICLES)
    return sampler


def relinearised(fit: Fit, prior: Prior, rng: np.random.Generator) -> Fit:
    """The error of an early linearisation may exceed the noise, so the pilots trust the readings only step by step."""
    feeder, fit = fit.model.feeder, with_charging_bias(fit)
    # A line whose wrong capacitance shows could fit as a foreign one, and would then keep that capacitance
    trust = FIRST_SIGNAL_TO_NOISE / (CHARGING_CAUTION if fit.charging_error > 1 else 1)
    for pilot in range(MAX_PILOTS):
        doubt = SHARPENING**-pilot
        blur = max(doubt * fit.signal / fit.voltage_std / trust, 1.0)
        likelihood = fit.likelihood.tempered(blur**2)
        if blur > 1:
            likelihood = likelihood.blurred(doubt * _shown_by_losses_only(fit))
        sampler = start(fit, likelihood, prior, 2, rng, "cpu")
        choices, chain_ohm = sampler.sweep(SWEEPS, SWEEPS // 2)
        types = line_types(feeder, sampler.menu.options, choices).reshape(-1, feeder.n_lines)
        ohm = line_ohms(feeder, prior, types, chain_ohm.reshape(len(types), feeder.n_chains, -1), rng)
        before, fit = fit, refit(fit, ohm.mean(0), shares(types, prior.n_types))
        if blur < 2 and fit.is_steady(before) and before.charging_error < 1 + 2 * fit.charging_error:
            break
    return fit


def _shown_by_losses_only(fit: Fit) -> Floats:
    """(n D, any) the directions that a constant power factor hides, each a prior standard deviation long.

    The losses show them, but depend on the linearisation as much as on the truth.
    """
    parts = fit.model.feeder.n_parts
    std = fit.prior.std.reshape(-1, parts)
    strength, directions = np.linalg.eigh(diagonal_blocks(fit.update.likelihood.precision, parts))
    hidden = strength < STEADY**2 * strength[:, -1:]
    return block_diag(*directions * np.linalg.norm(std, axis=1)[:, None, None])[:, hidden.ravel()]
