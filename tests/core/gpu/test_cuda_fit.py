"""The fit on a device, with NumPy in the place of CuPy: its results, its transfers and its batches."""

from collections import Counter

import numpy as np
import pytest
import stand_in
from nets import LIBRARY, estimate, hidden, meshed_street, model_of, street

import pandapower_impid as impid
from pandapower_impid.core.inference import brief_gaps, gauss_newton, statistics
from pandapower_impid.core.inference.gauss_newton import refit, regress
from pandapower_impid.core.inference.linearisation import spread_over_lines
from pandapower_impid.core.measurement import batches
from pandapower_impid.core.measurement.batches import Batches
from pandapower_impid.core.measurement.gaps import Gaps
from pandapower_impid.core.measurement.observations import Observations

NET, FEWEST = street(), 16


@pytest.fixture
def cupy(monkeypatch):
    monkeypatch.setattr(batches, "LEAST_GPU_THREADS", FEWEST)
    return stand_in.install(monkeypatch)


def readings(net=NET, **options):
    return impid.simulate_measurements(net, **{"days": 3, "voltage_std": 1e-4, "unbalanced": True} | options)


def with_long_gap(meas, buses=(5, 8, 11)):
    return meas[~(meas.bus.isin(buses) & meas.time.between(*meas.time.quantile([0.2, 0.6])))]


def with_wild_power(meas):
    meas.loc[meas.index[meas.bus == 11][40], "p_mw"] = 0.09
    return meas


def whole_fit(model, device):
    fit = regress(model, device=device)
    return refit(fit, spread_over_lines(model, fit.chain_ohm), 0.0 * model.feeder.lines.allowed)


def assert_same_fit(model):
    ours, theirs = (whole_fit(model, device) for device in ("cuda", "cpu"))
    assert ours.batches.each[0].device == "cuda"
    assert (
        np.abs(ours.chain_ohm - theirs.chain_ohm).ravel() ** 2 < 1e-3 * theirs.step.posterior.covariance.diagonal()
    ).all()
    np.testing.assert_allclose(ours.noise.voltage, theirs.noise.voltage, rtol=1e-3)
    np.testing.assert_allclose(ours.residual, theirs.residual, atol=2e-6)
    np.testing.assert_allclose(ours.power, theirs.power, atol=1e-6)
    assert (ours.spikes == theirs.spikes).all() and (ours.readings.absent == theirs.readings.absent).all()
    return ours


CASES = {
    "balanced": lambda: (NET, readings(unbalanced=False)),
    "gaps and spikes": lambda: (NET, with_wild_power(readings(gaps=0.03, spikes=0.005))),
    "rounding and noisy powers": lambda: (NET, readings(voltage_step_v=0.1, power_std=0.05)),
    "rings": lambda: (meshed_street(), readings(meshed_street())),
    "a monitor and a customer without a meter": lambda: (
        NET,
        readings(monitors={("line", 0): "power"}).query("bus != 14"),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_fit_is_that_of_the_cpu(cupy, case):
    assert_same_fit(model_of(*CASES[case](), library=LIBRARY))
    assert {"sweep", "eliminate"} <= {kernel.body.__name__ for kernel, *_ in cupy.launches}


def test_brief_gaps_count_by_their_mean_there_too(cupy, monkeypatch):
    monkeypatch.setattr(brief_gaps, "ENOUGH", 32)
    assert_same_fit(model_of(NET, with_long_gap(readings(gaps=0.03, spikes=0.005), buses=[5])))


def test_a_long_gap_is_one_product_however_many_threads_share_it(cupy, monkeypatch):
    monkeypatch.setattr(statistics, "rows_worth_a_product", lambda _: 50)
    assert assert_same_fit(model_of(NET, with_long_gap(readings()))).readings.missing.sum() > 1000
    assert sum(count for kernel, count, _ in cupy.launches if kernel.body.__name__ == "design_rows") < 10


@pytest.mark.parametrize("net", [NET, meshed_street()], ids=["radial", "rings"])
def test_the_readings_are_uploaded_once(cupy, net):
    fit = whole_fit(model_of(net, readings(net, gaps=0.02)), "cuda")
    for series in (fit.model.vm_pu, fit.readings.filled):
        assert sum(np.array_equal(sent, series, equal_nan=True) for sent in cupy.uploads) == 1


def test_a_faulty_power_sends_the_powers_again_but_not_the_voltages(cupy):
    fit = whole_fit(model_of(NET, with_wild_power(readings(unbalanced=False, voltage_std=1e-6))), "cuda")
    assert fit.readings.absent.sum() == 2
    assert sum(np.array_equal(sent, fit.model.vm_pu) for sent in cupy.uploads) == 1


def test_a_round_makes_as_many_transfers_for_any_number_of_snapshots(cupy, monkeypatch):
    rounds, one_round = [], gauss_newton.one_round

    def counted(*args):
        del cupy.uploads[:], cupy.downloads[:], cupy.launches[:]
        fit = one_round(*args)
        count = len(fit.kept)
        sent = sum(array.size for array in cupy.uploads if len(array) == count) / count
        rounds.append((len(cupy.uploads), len(cupy.downloads), len(cupy.launches), sent))
        return fit

    monkeypatch.setattr(gauss_newton, "one_round", counted)
    for days in (3, 30):
        regress(model_of(NET, readings(days=days)), rounds=2, device="cuda")
    assert rounds[1][:3] == rounds[3][:3]
    assert rounds[3][3] < 10  # numbers a snapshot, against its 27 readings: the levels, and which are kept


def test_batches_follow_the_free_memory_and_the_cpu_takes_what_finds_no_room(cupy):
    model = model_of(NET, readings(gaps=0.02))
    size, layouts = Observations.of(model).missing.size, []
    for cupy.free in (2**30, 80 * size, 40 * size, 2 * size):
        each = Batches.of(Observations.of(model), "cuda").each
        assert sorted(np.concatenate([np.arange(288)[batch.rows] for batch in each])) == list(range(288))
        layouts.append(Counter(batch.device for batch in each))
    assert layouts == [{"cuda": 1}, {"cuda": 4}, {"cuda": 4, "cpu": 1}, {"cpu": 1}]
    cupy.free = 40 * size
    assert_same_fit(model)


def test_launches_are_short_and_snapshots_with_very_many_gaps_stay_on_the_cpu(cupy, monkeypatch):
    monkeypatch.setattr(batches, "WORK_PER_NODE", 2)
    monkeypatch.setattr(batches, "LAUNCH_WORK", 10_000)
    fit = assert_same_fit(model_of(NET, with_long_gap(readings())))
    *on_gpu, on_cpu = fit.batches.each
    assert len(on_gpu) > 1 and not any(batch.gaps.counts.any() for batch in on_gpu)
    assert on_cpu.device == "cpu" and on_cpu.gaps.counts.all()


def test_an_estimate_takes_the_device_only_if_its_snapshots_fill_it(cupy):
    many, few = (estimate(hidden(NET), readings(snapshots=n), device="cuda") for n in (200, FEWEST - 1))
    assert ["gpu_unused" in {f.code for f in result.findings} for result in (many, few)] == [False, True]
    on_cpu = estimate(hidden(NET), readings(snapshots=200), device="cpu")
    np.testing.assert_allclose(many.buses.r_ohm, on_cpu.buses.r_ohm, rtol=0.01, atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_downdates_cover_each_gap_once_and_last_while_those_before_them_do(seed):
    rng = np.random.default_rng(seed)
    missing, usable = (rng.random((12, 6)) < 0.3).repeat(rng.integers(1, 4, 12), axis=0), rng.random(36) < 0.8
    gaps = Gaps.of(missing, usable := usable[: len(missing)])
    lacks = [tuple(j for j in gaps.pattern.order if row[j]) for row in gaps.pattern.missing]
    spans = []
    for t, own in enumerate(lacks):
        for k in range(1, len(own) + 1):
            if not t or lacks[t - 1][:k] != own[:k]:
                spans.append([t, next((u for u in range(t, len(lacks)) if lacks[u][:k] != own[:k]), len(lacks))])
    assert gaps.spans.tolist() == spans
    assert (gaps.pattern.missing == missing)[usable].all()
