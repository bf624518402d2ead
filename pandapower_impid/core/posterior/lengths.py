"""Lines of unknown length. The size of their impedance is log-normal, and the type sets only its direction.

The sampler takes normal distributions, so a chain's log-normal law is a mixture of narrow ones, each well above zero.
"""

import numpy as np

from ..arrays import Floats, Ints
from .prior import COMPONENT_STD, Prior

SPACING = 1.8 * COMPONENT_STD  # of the components' logarithms; their sum then has a ripple of a few per cent
REACH = 3.5  # standard deviations of the log-normal law
LEAST_STRETCH = 1e-3


def stretches(prior: Prior, lines: Ints) -> tuple[Floats, Floats]:
    """The components of a chain: factors on its unknown lengths, and the log of their shares."""
    spread = prior.size_spread[lines].max()
    steps = int(REACH * spread / SPACING)
    log_factor = SPACING * np.arange(-steps, steps + 1)
    share = np.exp(-((log_factor / spread) ** 2) / 2)
    return np.exp(log_factor), np.log(share / share.sum())


def stretched(prior: Prior, lines: Ints, layouts: Ints, factor: Floats) -> tuple[Floats, Floats]:
    """Mean and covariance of a chain, for (options, lines) types and an (options,) factor on the unknown lengths."""
    unknown = prior.size_spread[lines] > 0
    scale = np.where(unknown, factor[:, None], 1)[:, :, None]
    mean = prior.mean[lines, layouts] * scale
    covariance = (prior.covariance[lines, layouts] * scale[..., None] ** 2).sum(1)
    # The lines' own spreads average out, and would leave gaps between the components
    common = mean[:, unknown].sum(1) * COMPONENT_STD * np.sqrt(1 - 1 / unknown.sum())
    return mean.sum(1), covariance + common[:, :, None] * common[:, None]


def draw_stretches(prior: Prior, lines: Ints, types: Ints, chain_ohm: Floats, rng: np.random.Generator) -> Floats:
    """(samples, lines) factors by which the unknown lines share, at random, what the others leave of a chain's r."""
    unknown, r_ohm = prior.size_spread[lines] > 0, prior.mean[lines, types, 0]
    factor = np.ones(types.shape)
    if unknown.any():
        share = rng.dirichlet(np.ones(unknown.sum()), len(types))
        left = chain_ohm[:, 0] - r_ohm[:, ~unknown].sum(1)
        factor[:, unknown] = share * (left / (share * r_ohm[:, unknown]).sum(1)).clip(LEAST_STRETCH)[:, None]
    return factor
