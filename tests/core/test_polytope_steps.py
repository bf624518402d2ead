"""Each step of the paper's method against something independent, and the two toolchains against each other."""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from nets import LIBRARY, TYPES, pandapower_readings, street
from scipy import stats
from scipy.optimize import linprog
from scipy.sparse import random as sparse_random

from pandapower_impid import Polytope, simulate_measurements
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.core.drops import Drops
from pandapower_impid.core.kernels.random import normal, streams, uniform
from pandapower_impid.core.kernels.threads import threads
from pandapower_impid.core.kernels.walk import hit_and_run
from pandapower_impid.core.polytope import neighbours, pipeline, published, region, sampling
from pandapower_impid.core.polytope.envelope import envelope
from pandapower_impid.core.polytope.refinement import Penalty, make_shelf, refine
from pandapower_impid.core.polytope.sampling import sample_polytope
from pandapower_impid.core.thinning import thin

needs_paper = pytest.mark.skipif(not all(map(find_spec, published.PACKAGES)), reason="needs the extra paper")


def model_of(net, meas, length_std=0.0):
    return next(Study(net, meas, Assumptions(LIBRARY, length_std)).parts()).model


def body_of(model, **options):
    options = Polytope(**options)
    tools = pipeline.toolchain(options.toolchain)
    return pipeline.bound(pipeline.make_region(model, options, tools, np.random.default_rng(0)), options)


@pytest.fixture(scope="module")
def model():
    net = street(5, joints=2)
    return model_of(net, simulate_measurements(net, snapshots=10, power_factor=0.95))


def test_generator_is_xoshiro128_star_star():
    state = np.array([1, 2, 3, 4])
    assert [int(uniform(state) * 2**32) for _ in range(4)] == [11520, 0, 5927040, 70819200]
    state = streams(np.random.default_rng(0), 1)[0]
    assert stats.kstest([normal(state) for _ in range(3000)], "norm").pvalue > 0.01


@pytest.mark.parametrize(("dimensions", "aspect"), [(2, 1.0), (5, 1.0), (12, 1e8)])
def test_samples_are_uniform_on_a_simplex(dimensions, aspect):
    """Turned, squeezed, entered near a corner and with idle rows. Each coordinate of a simplex is Beta(1, d)."""
    rng = np.random.default_rng(dimensions)
    shape = stats.ortho_group.rvs(dimensions, random_state=rng) * np.geomspace(1, aspect, dimensions)
    shape = shape @ stats.ortho_group.rvs(dimensions, random_state=rng)
    matrix = np.vstack([-np.eye(dimensions), np.ones(dimensions), rng.random((50, dimensions))])
    start = np.full(dimensions, 1e-4)
    bound = np.r_[np.zeros(dimensions), np.ones(51)] - matrix @ start
    points = start + sample_polytope(matrix @ shape, bound, 60_000, rng) @ shape.T
    weights = np.c_[points, 1 - points.sum(1)]
    assert weights.min() > -1e-6
    assert min(stats.kstest(column[::30], stats.beta(1, dimensions).cdf).pvalue for column in weights.T) > 1e-3
    np.testing.assert_allclose(weights.mean(0), 1 / (dimensions + 1), rtol=0.05)


def test_samples_do_not_depend_on_the_threads():
    square = np.vstack([np.eye(2), -np.eye(2)]), np.ones(4)
    drawn = []
    for count in (1, 3):
        with threads(count):
            drawn.append(sample_polytope(*square, 100, np.random.default_rng(0)))
    assert np.array_equal(*drawn)


def test_a_walk_is_cut_into_short_launches_without_changing_its_samples(monkeypatch):
    cube, moves, run = (np.vstack([np.eye(3), -np.eye(3)]), np.ones(6)), [], hit_and_run.run
    whole = sample_polytope(*cube, 100, np.random.default_rng(0))
    monkeypatch.setitem(sampling.MOST_ENTRIES, "cpu", 50)
    monkeypatch.setattr(hit_and_run, "run", lambda *args, device: moves.append(args[4]) or run(*args))
    assert np.array_equal(sample_polytope(*cube, 100, np.random.default_rng(0)), whole)
    assert max(moves) == 50 // 6


def test_rows_are_lindistflow_and_relinearised_ones_are_runpp():
    net = street(5, joints=1, c_nf_per_km=500.0)
    model = model_of(net, pandapower_readings(net, 8))
    drops, truth = Drops.of(model), model.feeder.lines.recorded_ohm
    chain_ohm = model.feeder.chain_ohm(truth)
    np.testing.assert_allclose((drops.matrix() * chain_ohm).sum((1, 2)), drops.linear(chain_ohm))
    plain, exact = (np.abs(body_of(model, relinearize=r).region.residual(truth)).max() for r in (False, True))
    assert exact < 1e-7 < 1e-6 < plain < 0.02 * drops.measured.max()


@pytest.mark.parametrize("unbalanced", [False, True])
def test_envelope_holds_every_type_with_its_margins_and_cuts_the_corners(unbalanced):
    net = street(3)
    feeder = model_of(net, simulate_measurements(net, snapshots=5, unbalanced=unbalanced), 0.05).feeder
    walls, rng = envelope(feeder, Polytope()), np.random.default_rng(0)
    for ohm in feeder.type_ohm.swapaxes(0, 1):
        for _ in range(20):
            assert walls.slack(ohm * rng.choice([0.9, 1.1], ohm.shape) * np.exp(rng.choice([-0.149, 0.149]))).min() > 0
    corner = np.where(np.arange(feeder.n_parts) % 2, 1.01 * walls.low, 0.99 * walls.high)
    assert (walls.slack(corner).min(1) < 0).all()


def test_the_papers_own_bounds_can_be_given(model):
    walls = envelope(model.feeder, Polytope(upper_line=(0.03, 0.07), lower_line=(0.01, 0.06), r_bounds=(0.5, 2)))
    km = model.feeder.lines.km[:, None]
    assert walls.slack(km * [1.0, 0.1])[:, 4] == pytest.approx(0)
    assert walls.slack(km * [1.0, 0.07])[:, 5] == pytest.approx(0)
    assert walls.high[:, :1] / km == pytest.approx(2 * TYPES["service 16"][0])


@pytest.mark.parametrize("seed", range(4))
def test_minimax_and_chebyshev_radius_equal_highs(seed):
    net = street(4 + seed, seed, joints=seed % 3)
    meas = simulate_measurements(net, snapshots=12, voltage_std=1e-5, power_factor=[0.95, None][seed % 2], seed=seed)
    body = body_of(model_of(net, meas))

    def optimum(matrix, column, bound):
        cost = np.r_[np.zeros(matrix.shape[1]), 1]
        return linprog(cost, np.c_[matrix, -column], 1e5 * bound, bounds=(None, None)).fun / 1e5

    matrix, bound = body.region.halfspaces(body.centre, 0.0)
    of_data = (np.arange(len(bound)) < 2 * len(body.region.rows)).astype(float)
    assert body.minimax == pytest.approx(optimum(matrix, of_data, bound), rel=3e-3)
    matrix, bound = body.region.halfspaces(body.centre, body.width)
    assert body.radius == pytest.approx(-optimum(matrix, np.linalg.norm(matrix, axis=1), bound), rel=3e-3)


@pytest.mark.parametrize("noise", [2, 0.5])
def test_the_centre_is_that_of_the_final_width(noise):
    net = street(4)
    model = model_of(net, simulate_measurements(net, snapshots=12, voltage_std=1e-5))
    made = pipeline.make_region(model, Polytope(), pipeline.toolchain("native"), np.random.default_rng(0))
    least = made.minimax()
    made.linear = replace(made.linear, error_bound=least * noise)
    with threads(2):
        body = pipeline.bound(made, Polytope())
    assert body.width == pytest.approx(1.05 * max(made.linear.error_bound, least), rel=0.01)
    assert np.array_equal(body.centre, made.centre(body.width)[0])


def test_a_long_series_forms_few_rows_and_gives_the_same_fit(monkeypatch):
    net = street(4)
    model = model_of(net, simulate_measurements(net, days=10, voltage_std=1e-5))
    lazy = body_of(model)
    monkeypatch.setattr(region, "ROWS_PER_UNKNOWN", 1000)
    full = body_of(model)
    assert full.region.complete
    assert len(lazy.region.rows) < len(full.region.rows) / 4
    assert lazy.minimax == pytest.approx(full.minimax, rel=5e-3)
    assert np.abs(lazy.region.residual(lazy.centre)).max() < lazy.width


def test_refinement_snaps_to_the_nearest_type_and_a_weak_penalty_ends_there_too(model):
    feeder, body = model.feeder, body_of(model)
    walls, shelf = body.region.envelope, make_shelf(feeder)
    ohm = np.random.default_rng(0).uniform(walls.low, walls.high, (50, *walls.low.shape))
    nearest = np.linalg.norm(ohm[:, :, None] - feeder.type_ohm, axis=3).argmin(2)
    rows = body.region.matrix
    weak = Penalty.of(rows, (rows * body.centre).sum((1, 2)), body.width, walls, body.centre, 1e-12, 0.05)
    for penalty in (None, weak):
        types, refined = refine(shelf, np.ones(nearest.shape), ohm, penalty, 200)
        assert np.array_equal(types, nearest)
        np.testing.assert_allclose(refined, feeder.type_ohm[np.arange(feeder.n_lines), nearest])


@needs_paper
@pytest.mark.parametrize("relinearize", [False, True])
def test_toolchains_agree_step_by_step(model, relinearize):
    options = Polytope(relinearize=relinearize)
    native, theirs = (body_of(model, relinearize=relinearize, toolchain=name) for name in ("native", "published"))
    assert theirs.minimax == pytest.approx(native.minimax, rel=5e-3, abs=1e-11)
    assert theirs.radius == pytest.approx(native.radius, rel=0.05)
    sums = [model.feeder.chain_ohm(body.centre) @ [1, np.tan(np.arccos(0.95))] for body in (native, theirs)]
    np.testing.assert_allclose(*sums, rtol=2e-3)
    view = pipeline.survey(native, options)
    assert view.free.tolist() == pipeline.survey(theirs, options).free.tolist() != []

    rng = np.random.default_rng(0)
    ours, dikin = (
        pipeline.sample(native, view.free, 6000, pipeline.toolchain(name), rng, "cpu")
        for name in ("native", "published")
    )
    matrix, bound = native.region.halfspaces(native.centre, native.width, view.free)
    for samples in (ours, dikin):
        assert ((samples - native.centre[view.free]).reshape(6000, -1) @ matrix.T <= 1.001 * bound).all()
    # The Dikin walk is slow and not quite uniform, so only where it goes is compared, and loosely
    assert (np.abs(dikin.mean(0) - ours.mean(0)) < 1.5 * ours.std(0)).all()
    assert (dikin.std(0) > 0.3 * ours.std(0)).all()

    refined = pipeline.draw_to_library(native, view, ours, options, rng, "cpu")
    refined_dikin = pipeline.draw_to_library(native, view, dikin, options, rng, "cpu")
    assert {*map(tuple, refined_dikin.types)} <= {*map(tuple, refined.types)}


@needs_paper
def test_greedy_facility_location_equals_apricot():
    similarity = sparse_random(200, 200, 0.1, "csr", rng=np.random.default_rng(0))
    assert neighbours.facility_location(similarity, 8).tolist() == published.facility_location(similarity, 8).tolist()


def test_thinning_on_a_graph_finds_each_cluster_with_its_weight():
    rng = np.random.default_rng(0)
    sizes = [400, 60, 25, 15]
    points = np.repeat(10 * np.eye(4), sizes, axis=0) + rng.integers(2, size=(500, 4)) / 100
    for rows, weights in (neighbours.thin_on_graph(points, 4, 20, "native"), thin(points, 4)):
        assert points[rows].argmax(1).tolist() == [0, 1, 2, 3]
        np.testing.assert_allclose(weights * 500, sizes)
    assert neighbours.thin_on_graph(np.ones((9, 3)), 4, 20, "native")[1].tolist() == [1.0]
