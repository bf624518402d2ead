import json
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import LIBRARY, codes, estimate
from towns import assert_same, readings, town

import pandapower_impid as impid


@pytest.fixture(scope="module")
def result():
    """With a feeder that has no readings, a line out of service, and per-line options."""
    net = town(3)
    meas = readings(net)
    net.line = net.line.set_axis(net.line.index[::-1] * 3)
    net.line.loc[0, "in_service"] = False
    warm = pd.Series(np.linspace(20, 21, len(net.line)), net.line.index)
    result = estimate(net, meas[meas.bus < 20], temperature_c=warm, length_std=0.03, power_factor=0.9)
    times = (*pd.date_range("2026-10-25 02:30", periods=2, freq="h", tz="UTC").tz_convert("Europe/Berlin"), 17)
    result.findings += (impid.Finding("bad_meter", "warning", "Zähler\n=1", (3,), (6,), times),)
    return result


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("saved") / "result")


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "copy")


def edit_header(folder, change):
    header = json.loads((folder / "result.json").read_text())
    change(header)
    (folder / "result.json").write_text(json.dumps(header))


def assert_works_alike(loaded, fresh):
    assert_same(loaded, fresh)
    assert repr(loaded) == repr(fresh)
    assert_same(loaded.audit(), fresh.audit())
    assert_same(loaded.buses, fresh.buses)
    assert_same(loaded.samples.r_ohm, fresh.samples.r_ohm)
    assert_same(loaded.best_net(), fresh.best_net())
    assert_same(loaded.calibrated_net(), fresh.calibrated_net())
    assert_same(list(loaded.solution_nets(2)), list(fresh.solution_nets(2)))


def test_a_loaded_result_is_the_saved_one(result, saved):
    assert_works_alike(impid.load_result(str(saved)), result)


def test_a_polytope_result(tmp_path):
    net = town(1)
    result = estimate(net, readings(net, snapshots=12, voltage_std=0), method=impid.Polytope(n_samples=200))
    assert_works_alike(impid.load_result(result.save(tmp_path)), result)
    assert result.buses.r_ohm_high[1] == pytest.approx(result.samples.r_ohm[0].max())
    assert "share of the samples" in result.report(tmp_path / "report.html").read_text("utf-8")


def test_a_loaded_three_phase_result_validates_reports_and_saves(tmp_path):
    net = town(1)
    meas = readings(net, unbalanced=True)
    result = estimate(net, meas)
    loaded = impid.load_result(impid.load_result(result.save(tmp_path / "first")).save(tmp_path / "second"))
    assert "r0_ohm" in loaded.lines
    assert_works_alike(loaded, result)
    assert_same(*(one.validate(meas, n=1, max_snapshots=2) for one in (loaded, result)))
    assert "main 240" in loaded.report(tmp_path / "report.html").read_text("utf-8")


def test_format_1_as_the_first_release_wrote_it(tmp_path):
    """Never write this folder anew: it stands for the results that users have saved."""
    result = impid.load_result(Path(__file__).parents[1] / "data" / "result-format-1")
    truth = [LIBRARY[kind] for kind in (0, 1, 2, 3, 2)]
    assert result.lines.std_type.tolist() == truth
    assert result.audit().recorded_std_type.to_dict() == {3: "main 95"}
    assert result.samples.r_ohm.shape == (result.method.n_samples, 5) == (20, 5)
    assert result.lines.root_bus.tolist() == result.lines.outgoing_line.tolist() == [0] * 5
    assert result.buses.r_ohm[4] == pytest.approx(result.lines.r_ohm[[0, 1, 3]].sum())
    assert result.findings[-1].times[0].isoformat() == "2026-01-05T12:00:00+01:00"
    for net in (result.best_net(), result.calibrated_net(), result.solution_nets(2)[0]):
        pp.runpp(net, numba=False)
        assert net.line.r_ohm_per_km[3] == pytest.approx(1.91, rel=0.03)
    assert "service 16" in result.report(tmp_path / "report.html").read_text("utf-8")


def test_format_2_as_it_was_first_written():
    """Never write this folder anew either."""
    result = impid.load_result(Path(__file__).parents[1] / "data" / "result-format-2")
    assert result.lines.std_type.tolist() == [LIBRARY[kind] for kind in (0, 1, 2, 3, 2)] * 2
    assert result.audit().recorded_std_type.to_dict() == {8: "main 95"}
    assert result.samples.r_ohm.shape == (20, 10)
    np.testing.assert_allclose(result.samples.r_ohm.mean(), result.lines.r_ohm, rtol=0.02)
    assert result.buses.r_ohm[14] == pytest.approx(result.lines.r_ohm[[5, 6, 8]].sum())
    assert result.solution_nets(2)[0].line.r_ohm_per_km[8] == pytest.approx(1.91, rel=0.03)


def test_the_files_open_without_this_package(result, saved):
    assert json.loads((saved / "result.json").read_text())["format_version"] == 2
    assert_same(pd.read_parquet(saved / "lines.parquet"), result.lines)
    assert_same(pd.read_parquet(saved / "buses.parquet"), result.buses)
    with np.load(saved / "estimates.npz") as index, np.load(saved / "samples/1.npz", allow_pickle=False) as arrays:
        assert_same(arrays["lines"], index["lines"][index["block"] == 1])
        assert_same(arrays["ohm"][:, :, 0], result.samples.r_ohm[arrays["lines"]].to_numpy())


def test_saving_replaces_only_on_request(result, folder):
    with pytest.raises(impid.ImpidError, match="output_exists"):
        result.save(folder)
    assert_same(impid.load_result(result.save(folder, overwrite=True)), result)


def test_additions_of_later_releases_are_tolerated(result, tmp_path):
    def extend(header):
        header["weather"] = "fine"
        header["options"]["new_option"] = {"$": "new kind"}
        header["write_back"]["new_setting"] = header["findings"][0]["new_field"] = 1

    later = impid.load_result(result.save(tmp_path / "now"))
    later.lines["new_column"] = 1.0
    edit_header(later.save(tmp_path / "later"), extend)
    loaded = impid.load_result(tmp_path / "later")
    assert (loaded.lines.pop("new_column") == 1).all()
    assert_works_alike(loaded, result)


@pytest.mark.parametrize(
    ("change", "code"),
    [
        ({"format_version": 3}, "newer_format"),
        ({"method": "Oracle"}, "newer_format"),
        ({"format": "other"}, "no_result"),
        ({"format_version": "one"}, "damaged_result"),
        ({"findings": [{"code": "only"}]}, "damaged_result"),
    ],
)
def test_a_header_that_cannot_be_used(folder, change, code):
    edit_header(folder, lambda header: header.update(change))
    with pytest.raises(impid.ImpidError) as caught:
        impid.load_result(folder)
    assert codes(caught.value) == {code}


def test_each_damaged_or_missing_file_is_named(folder):
    files = [path for path in folder.rglob("*.*") if not path.name.startswith(".")]
    assert len(files) == 10
    for path in files:
        whole = path.read_bytes()
        path.write_bytes(whole[:-9])
        with pytest.raises(impid.ImpidError, match=f"damaged_result.*{path.name}"):
            impid.load_result(folder)
        path.unlink()
        with pytest.raises(impid.ImpidError, match=path.name):
            impid.load_result(folder)
        path.write_bytes(whole)
