"""The parts of the posterior's sampler, and its launches on a GPU.

Run as a script, this file sweeps a pickled sampler in numba's simulator.
"""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import stand_in
from nets import estimate, hidden, model_of, street
from scipy import stats

import pandapower_impid as impid
from pandapower_impid.core.inference.gauss_newton import regress
from pandapower_impid.core.kernels.hyperprior import draw_candidates
from pandapower_impid.core.kernels.random import normal, streams
from pandapower_impid.core.posterior import sampler as sampling
from pandapower_impid.core.posterior.blocks import _runs
from pandapower_impid.core.posterior.prior import make_prior
from pandapower_impid.core.posterior.relinearisation import start


@pytest.fixture(scope="module")
def adapted():
    net = street(3, joints=1)
    meas = impid.simulate_measurements(net, snapshots=24, voltage_std=1e-3)
    fit = regress(model_of(hidden(net), meas, length_std=0.05))
    sampler, _ = start(fit, fit.likelihood, make_prior(fit.model, True), 2, np.random.default_rng(0), "cpu")
    sampler.adapt(sampler.sweep(8, 4)[0])
    return sampler


def test_normal_draws_are_normal_out_to_the_tails():
    state = streams(np.random.default_rng(0), 1)[0].tolist()
    drawn = np.array([normal(state) for _ in range(300_000)])
    edges = np.r_[-np.inf, np.linspace(-3.75, 3.75, 61), np.inf]
    assert stats.chisquare(np.histogram(drawn, edges)[0], np.diff(stats.norm.cdf(edges)) * len(drawn)).pvalue > 0.01


def test_a_run_follows_its_ties_into_branches():
    parent, tied = [-1, 0, 1, 1, 3, 4, 5, 2, 7], [0, 1, 1, 1, 0, 1, 1, 0, 1]
    assert sorted(_runs(parent, tied)) == [(0, 1, 2, 3), (4, 5, 6)]


def test_the_present_option_is_a_candidate_exactly_once(adapted):
    sampler = copy.deepcopy(adapted)
    start, state, scratch = sampler.mixture.options.start, sampler.state, sampler._scratch
    for option in range(start[-1]):
        chain = np.searchsorted(start, option, "right") - 1
        state.choice[0, chain] = option
        draw_candidates(0, sampler._options, state, scratch)
        candidates = scratch.candidates[0, start[chain] : scratch.ends[0, chain]].tolist()
        assert option in candidates and len(set(candidates)) == len(candidates)
    assert (scratch.ends[0] < start[1:]).any()


@pytest.mark.parametrize("seed", range(3))
def test_exact_readings_leave_the_common_slack_free_to_move_to_its_closed_form(seed):
    """All lines are 4 % longer than mapped. That is shared between their own errors of 5 % and a common one of 3 %."""
    truth, net = street(), street()
    net.line["length_km"] /= 1.04
    meas, pins = impid.simulate_measurements(truth, snapshots=30), {i: [name] for i, name in net.line.std_type.items()}
    result = estimate(net, meas, library=pins, length_std=0.05, seed=seed)
    of_lines, of_prior = len(net.line) / 0.05**2, 1 / 0.03**2
    expected = 1 + (0.04 - 0.05**2) * of_lines / (of_lines + of_prior)
    assert result.feeders.length_factor.iloc[0] == pytest.approx(expected, abs=0.0015)


def swept(sampler, device):
    """Two runs, so that the second needs the state that the first leaves. On a GPU, in launches of two sweeps."""
    sampler = copy.deepcopy(sampler)
    sampler._device = device
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "CHAINS_A_LAUNCH", 2 * sampler.state.choice.shape[1])
        return *sampler.sweep(5, 4), *sampler.sweep(2, 2)


def test_short_launches_share_one_upload(adapted, monkeypatch):
    cupy = stand_in.install(monkeypatch)
    for short, long in zip(swept(adapted, "cuda"), swept(adapted, "cpu"), strict=True):
        np.testing.assert_array_equal(short, long)
    assert len(cupy.launches) == 3 + 1
    assert sum(array.shape == adapted._blocks.tables.shape for array in cupy.uploads) == 2
    assert cupy.downloads.count(adapted.state.ohm.shape) == 2


def test_growing_in_short_launches_equals_one_long_run(adapted, monkeypatch):
    cupy, grown = stand_in.install(monkeypatch), []
    monkeypatch.setattr(sampling, "CHAINS_A_LAUNCH", 16)
    for device in ("cuda", "cpu"):
        sampler = sampling.Sampler(
            adapted._prior, adapted._likelihood, adapted.mixture, 2, np.random.default_rng(0), device
        )
        grown.append(np.column_stack([sampler.particle_filter(8), sampler.state.ohm]))
    np.testing.assert_array_equal(*grown)
    assert len(cupy.launches) == -(-adapted.state.choice.shape[1] // 2) > 1


def test_short_launches_equal_one_long_run_in_the_simulator(adapted, tmp_path):
    (path := tmp_path / "sampler.pickle").write_bytes(pickle.dumps(adapted))
    subprocess.run([sys.executable, __file__, path], env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1"}, check=True)
    for short, long in zip(pickle.loads(path.read_bytes()), swept(adapted, "cpu"), strict=True):
        np.testing.assert_allclose(short, long, rtol=1e-6)


if __name__ == "__main__":
    file = Path(sys.argv[1])
    file.write_bytes(pickle.dumps(swept(pickle.loads(file.read_bytes()), "cuda")))
