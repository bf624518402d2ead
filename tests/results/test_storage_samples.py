"""Samples that stay on disk."""

import errno
import pickle
import shutil
import weakref

import numpy as np
import pytest
from nets import estimate
from scipy.spatial.distance import pdist
from towns import assert_same, readings, town

import pandapower_impid as impid
from pandapower_impid.cli.folder import write_results
from pandapower_impid.results.draws import SKETCH_WIDTH, Block, Draws
from pandapower_impid.results.storage import samples


@pytest.fixture(scope="module")
def case():
    net = town(5)
    return net, readings(net)


@pytest.fixture(scope="module")
def result(case):
    return estimate(*case, length_std=0.03)


@pytest.fixture
def no_links(monkeypatch):
    def link(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    monkeypatch.setattr(samples.os, "link", link)


def test_tables_audit_and_nets_need_no_sample(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    monkeypatch.delattr(samples.SampleFile, "content")
    loaded = impid.load_result(tmp_path)
    assert repr(loaded) == repr(result) and repr(loaded.samples) == repr(result.samples)
    for use in (lambda r: r.buses, lambda r: r.audit(), lambda r: r.best_net(), lambda r: r.calibrated_net()):
        assert_same(use(loaded), use(result))


def test_all_that_the_command_writes_takes_a_feeder_or_two_at_a_time(case, result, tmp_path, monkeypatch):
    loaded, blocks, alive, read = impid.load_result(result.save(tmp_path / "in")), [], [], samples.SampleFile.read

    def watched(file):
        blocks.append(weakref.ref((block := read(file)).ohm))
        alive.append(sum(ohm() is not None for ohm in blocks))
        return block

    monkeypatch.setattr(samples.SampleFile, "read", watched)
    write_results(loaded, tmp_path / "out", None, 2)
    assert 0 < max(alive) <= 2
    assert_same(impid.load_result(tmp_path / "out"), result)


@pytest.mark.parametrize("links", [True, False])
def test_a_result_outlives_its_folder(case, result, tmp_path, request, links):
    if not links:
        request.getfixturevalue("no_links")
    kept = estimate(*case, length_std=0.03, checkpoint=tmp_path / "checkpoint")
    loaded = impid.load_result(result.save(tmp_path / "saved"))
    shutil.rmtree(tmp_path)
    assert_same(kept, result)
    assert_same(loaded, result)


def test_lost_samples_are_named_and_spoil_nothing_else(result, tmp_path, no_links, monkeypatch):
    monkeypatch.setattr(samples, "MOST_COPIED", 0)
    loaded = impid.load_result(result.save(tmp_path / "saved"))
    pickled = pickle.dumps(loaded)
    assert_same(impid.load_result(loaded.save(tmp_path / "saved", overwrite=True)), result)
    path = tmp_path / "saved/samples/3.npz"
    path.write_bytes(path.read_bytes()[::-1])
    with pytest.raises(impid.ImpidError, match=r"damaged_result.*3\.npz.*changed"):
        loaded.save(tmp_path / "again")
    assert not (tmp_path / "again").exists()
    shutil.rmtree(tmp_path / "saved")
    with pytest.raises(impid.ImpidError, match=r"damaged_result.*saved"):
        loaded.solution_nets()
    assert_same(loaded.calibrated_net(), result.calibrated_net())
    assert_same(pickle.loads(pickled), result)


@pytest.mark.parametrize(("lines", "tolerance"), [(SKETCH_WIDTH // 2, 1e-12), (3 * SKETCH_WIDTH, 0.05)])
def test_the_points_keep_the_distances_between_samples(lines, tolerance):
    """All lines move together, which a sketch without random signs would blow up."""
    rng = np.random.default_rng(0)
    ohm, labels = rng.normal(size=(12, 1, 1)) + rng.normal(size=(12, lines, 2)), np.arange(lines)
    ohm[11] = ohm[0]
    block = np.searchsorted([100, 1500], labels, "right")
    blocks = tuple(Block(labels[block == at], None, ohm[:, block == at]) for at in range(3))
    points = Draws(labels, block, None, None, None, 12, 2, blocks).points()
    assert points.shape == (12, SKETCH_WIDTH)
    np.testing.assert_allclose(pdist(points), pdist(ohm.reshape(12, -1)), rtol=tolerance)
