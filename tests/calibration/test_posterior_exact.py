"""The sampler against brute-force enumeration, and its probabilities against the frequencies of prior draws."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from nets import LIBRARY, hidden, make_net, model_of, street
from scipy.special import logsumexp

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.measurement.model import Model
from pandapower_impid.core.network.powerflow import Circuit
from pandapower_impid.core.posterior.options import mixture_of
from pandapower_impid.core.posterior.prior import make_prior
from pandapower_impid.core.posterior.sampler import Sampler
from pandapower_impid.core.posterior.summary import line_types, shares


def fork(length_std, noise, unbalanced=False, records=False, restricted=False):
    """A main, a service with a degree-2 joint, and a plain service."""
    main, _, thick, thin = LIBRARY
    truth = make_net([(0, 1, 40, main), (1, 2, 12, thick), (2, 3, 9, thin), (1, 4, 20, thick)], [3, 4])
    net = hidden(truth)
    if records:
        net.line["std_type"] = [main, thin, None, thick]
    meas = impid.simulate_measurements(truth, snapshots=20, voltage_std=noise, unbalanced=unbalanced, seed=3)
    library = {0: LIBRARY[:3], 1: LIBRARY[:2], 2: LIBRARY[2:], 3: LIBRARY[1:]} if restricted else None
    return regress(model_of(net, meas, length_std=length_std, library=library))


def log_likelihoods(fit, prior, assignments):
    """Each assignment's Gaussian integral, in one dense piece."""
    feeder, likelihood = fit.model.feeder, fit.likelihood
    lines, parts = np.arange(feeder.n_lines), feeder.n_parts
    to_chains = np.kron(feeder.chain == np.arange(feeder.n_chains)[:, None], np.eye(parts))
    offset = prior.mean[lines, assignments].reshape(len(assignments), -1) @ to_chains.T - likelihood.centre
    own = np.einsum("alij,lm->alimj", prior.covariance[lines, assignments], np.eye(len(lines)))
    covariance = to_chains @ own.reshape(len(assignments), len(lines) * parts, -1) @ to_chains.T
    slope = likelihood.gradient - offset @ likelihood.precision
    inner = np.eye(len(likelihood.centre)) + covariance @ likelihood.precision
    explained = np.einsum("ai,ai->a", slope, np.linalg.solve(inner, covariance @ slope[..., None])[..., 0])
    at_mean = np.einsum("ai,ai->a", offset, likelihood.gradient + slope)
    return likelihood.log_value + (at_mean + explained - np.linalg.slogdet(inner)[1]) / 2


def draw_parameters(tree, count, rng):
    foreign = rng.beta(*tree.foreign_odds, (count, len(tree.concentration), 1))
    inside = np.stack([rng.dirichlet(alpha, count) for alpha in tree.concentration], axis=1)
    share = np.concatenate([(1 - foreign) * inside, foreign], axis=2)
    stay = np.column_stack([rng.beta(a, b, count) if a else np.zeros(count) for a, b in tree.stay_odds])
    return share, stay, rng.beta(2, 1, count)


def line_above(feeder, line):
    chain = feeder.chain[line]
    return line - 1 if line > feeder.first_line[chain] else feeder.first_line[feeder.upstream[chain]] - 1


def priors(feeder, prior, assignments, share, stay, reliability):
    """(draws of the parameters, assignments) straight from the definition."""
    tree, chance = prior.structure, 1.0
    family = tree.family[assignments]
    for line in range(feeder.n_lines):
        keep = stay[:, [tree.link[line]]]
        same = family[:, line] == family[:, line_above(feeder, line)]
        chance = chance * (keep * same + (1 - keep) * share[:, tree.role[line], family[:, line]])
        chance = chance / np.bincount(tree.family)[family[:, line]] * prior.allowed[line, assignments[:, line]]
        chance = chance * np.exp(prior.log_foreign[line] * (assignments[:, line] >= prior.n_types))
        if tree.record[line] >= 0:
            right = assignments[:, line] == tree.record[line]
            chance = chance * (reliability[:, None] * right + (1 - reliability[:, None]) * tree.record_chance[line])
    return chance


@pytest.mark.parametrize(
    "case",
    [
        {"length_std": 0.0, "noise": 1e-4},
        {"length_std": 0.1, "noise": 2e-5, "records": True},
        {"length_std": 0.05, "noise": 3e-4, "unbalanced": True},
        {"length_std": 0.05, "noise": 3e-4, "restricted": True},
    ],
)
def test_marginals_mode_and_evidence_equal_enumeration(case):
    fit, rng = fork(**case), np.random.default_rng(0)
    feeder, prior = fit.model.feeder, make_prior(fit.model, use_records=True)
    assignments = np.array(list(itertools.product(range(prior.mean.shape[1]), repeat=feeder.n_lines)))
    log_likelihood = log_likelihoods(fit, prior, assignments)
    sampler = Sampler(prior, fit.likelihood, mixture_of(feeder, prior, fit.likelihood, fit.prior, rng), 8, rng, "cpu")

    state = sampler.state
    plain = priors(feeder, prior, assignments, state.share[:1], state.stay[:1], state.reliability[:1])[0]
    estimates = sampler.particle_filter(500)
    assert logsumexp(estimates) - np.log(8) == pytest.approx(logsumexp(log_likelihood, b=plain), abs=0.05)

    learned = priors(feeder, prior, assignments, *draw_parameters(prior.structure, 6000, rng)).mean(0)
    posterior = learned * np.exp(log_likelihood - log_likelihood.max())
    exact = np.array([np.bincount(column, posterior) for column in assignments.T]) / posterior.sum()
    sampler.common = fit.prior.mean * [[1.0], [0.0]] ** (np.arange(len(fit.prior.mean)) % 2)  # all parts, and r alone
    sampler.adapt(sampler.sweep(10, 1)[0])  # from few draws, so that likely options are left to chance too
    choices, _ = sampler.sweep(6000, 5800)
    sampled = shares(line_types(feeder, sampler.mixture.options, choices).reshape(-1, feeder.n_lines), exact.shape[1])
    assert exact.max(1).min() < 0.9, "the case must leave something open"
    assert np.abs(sampled - exact).max() < 0.02

    mode = line_types(feeder, sampler.mixture.options, sampler.mode(choices))
    # The mode is that under the replicas' mean parameters, which it leaves in the state
    given = priors(feeder, prior, assignments, state.share[:1], state.stay[:1], state.reliability[:1])[0]
    given = given * np.exp(log_likelihood - log_likelihood.max())
    found = (assignments == mode).all(1)
    assert given[found] == pytest.approx(given.max())
    assert posterior[found] > 0.5 * posterior.max()


def draw_truth(feeder, prior, rng):
    tree, types = prior.structure, np.zeros(feeder.n_lines, int)
    (share,), (stay,), _ = draw_parameters(tree, 1, rng)
    for line in range(feeder.n_lines):
        continues = rng.random() < stay[tree.link[line]]
        family = (
            tree.family[types[line_above(feeder, line)]]
            if continues
            else rng.choice(len(share[0]), p=share[tree.role[line]])
        )
        types[line] = rng.choice(np.flatnonzero(tree.family == family))
    ohm = [rng.multivariate_normal(prior.mean[line, k], prior.covariance[line, k]) for line, k in enumerate(types)]
    return types, np.array(ohm)


def test_stated_probabilities_are_the_frequencies_of_truths_drawn_from_the_prior():
    net, rng = street(7, joints=2), np.random.default_rng(1)
    model = model_of(hidden(net), impid.simulate_measurements(net, snapshots=60), length_std=0.05)
    feeder, prior, method = model.feeder, make_prior(model, True), impid.Posterior(replicas=4, sweeps=150, n_samples=50)
    stated, true, covered = [], [], []
    for _ in range(80):
        types, ohm = draw_truth(feeder, prior, rng)
        vm_pu, _ = model.solve(Circuit.of(feeder, ohm), model.s_mva, np.ones((60, 1, 1)))
        meters = replace(model.meters, vm_pu=vm_pu + 10 ** rng.uniform(-4.5, -3) * rng.standard_normal(vm_pu.shape))
        estimate = method._identify(method._regress(Model(feeder, meters)), rng, "cpu")
        stated.append(estimate.probability)
        true.append(types[:, None] == np.arange(len(LIBRARY)))
        covered.append((estimate.low_ohm <= ohm) & (ohm <= estimate.high_ohm))

    stated, true = np.ravel(stated), np.ravel(true)
    for low, high in itertools.pairwise([0, 0.02, 0.2, 0.5, 0.8, 0.98, 1.01]):
        own = (low <= stated) & (stated < high)
        error = np.sqrt(np.mean(stated[own] * (1 - stated[own])) / own.sum())
        assert own.sum() > 50
        assert abs(true[own].mean() - stated[own].mean()) < 4 * error + 0.005, (low, high)
    assert 0.87 < np.mean(covered) < 0.94
