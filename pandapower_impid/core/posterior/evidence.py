"""The evidence for a feeder's topology: the probability of its readings, with all impedances integrated out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..inference.fit import Fit
from ..inference.gauss_newton import regress
from ..kernels.device import choose_device
from ..kernels.threads import threads
from ..measurement.meters import Meters
from ..measurement.model import Model
from ..measurement.noise import FINEST_VOLTAGE, Known
from ..network.feeder import Feeder
from .method import Posterior
from .options import mixture_of
from .prior import make_prior
from .sampler import Sampler

PARTICLES = 256


@dataclass(frozen=True)
class Evidence:
    """The log evidence is `fit` / inflation + `library`, with one inflation for all the topologies compared."""

    fit: float  # log likelihood of the best impedances, whatever they are
    library: float  # what it costs that they must come from the library: every free impedance lowers it
    error: float  # standard error of the sampling
    inflation: float  # by how much the residuals overstate what they know
    readings: float  # the voltages that were explained, less the levels that they fix


def white_fit(model: Model, method: Posterior) -> Fit:
    """A fit with independent voltage errors only; a richer noise model lets a wrong topology hide its misfit.

    Below the finest voltage, fits of equal merit would differ by how far each happened to converge.
    """
    known = method._known()
    return regress(model, Known(known.voltage, known.gain, 0.0, FINEST_VOLTAGE))


def evidence(feeder: Feeder, meters: Meters, method: Posterior, seed: int, device: str, cores: int | None) -> Evidence:
    with threads(cores):
        fit, rng = white_fit(Model(feeder, meters), method), np.random.default_rng(seed)
        prior = make_prior(fit.model, method.use_records)
        mixture = mixture_of(feeder, prior, fit.likelihood, fit.prior, rng)
        sampler = Sampler(prior, fit.likelihood, mixture, method.replicas, rng, choose_device(device, 0))
        estimates = sampler.particle_filter(PARTICLES)
    total, of_fit = float(logsumexp(estimates) - np.log(len(estimates))), fit.step.likelihood.log_value
    error = float(estimates.std(ddof=1) / len(estimates) ** 0.5)
    return Evidence(of_fit, total - of_fit, error, fit.scatter.inflation, _contrasts(fit))


def _contrasts(fit: Fit) -> int:
    read = ~np.isnan(fit.model.vm_pu[fit.readings.usable])
    return int(read.sum() - (read @ fit.model.references.reshape(read.shape[1], -1) > 0).sum())
