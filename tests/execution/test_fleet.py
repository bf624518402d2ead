"""Workers read their own readings and write their own samples, and the result is that of a run without them."""

import gc
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import codes, estimate
from towns import assert_same, readings, town

import pandapower_impid as impid
from pandapower_impid.adapters.assumptions import Assumptions
from pandapower_impid.adapters.study import Study
from pandapower_impid.execution.outlet import Outlet
from pandapower_impid.readings.files import parquet
from pandapower_impid.readings.files.spool import Spool
from pandapower_impid.results.data import data_of
from pandapower_impid.results.storage.samples import SampleFile

LAYOUTS = {
    "by station": lambda meas, path: meas.assign(station=meas.bus // 10).to_parquet(path, partition_cols=["station"]),
    "by time": lambda meas, path: meas.assign(part=meas.time.dt.hour // 12).to_parquet(path, partition_cols=["part"]),
    "one file": lambda meas, path: meas.sort_values("bus", kind="stable").to_parquet(path, row_group_size=500),
}


@pytest.fixture(scope="module")
def case():
    """Nine stations, so that some tasks hold two. Three hang on medium-voltage lines, whose root comes last."""
    net = town(9)
    pp.create_buses(net, 4, 20.0, index=range(100, 104))
    net.ext_grid = net.ext_grid[2:].assign(bus=[100, *range(30, 90, 10)])
    cable = {"r_ohm_per_km": 0.6, "x_ohm_per_km": 0.13, "c_nf_per_km": 0.0, "max_i_ka": 0.2}
    pp.create_std_type(net, cable, "cable 20 kV")
    above = pp.create_lines(net, [100, 101, 101], [101, 102, 103], 5.0, "cable 20 kV")
    for hv_bus, lv_bus in ((101, 0), (102, 10), (103, 20)):
        pp.create_transformer_from_parameters(net, hv_bus, lv_bus, 0.25, 20.0, 0.4, 1.3, 4.0, 0.0, 0.0)
    meas = readings(net)
    net.line.loc[above, "r_ohm_per_km"] = 6.0  # so that it shows if a station takes the record for the estimate
    return net, meas


@pytest.fixture(scope="module")
def serial(case):
    return estimate(*case)


@pytest.fixture(autouse=True)
def small_files_are_regrouped(monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 2000)


def assert_same_but_for_columns_not_read(found, expected):
    found.findings = tuple(finding for finding in found.findings if finding.code != "column_ignored")
    assert_same(found, expected)


def only_workers_touch_files(monkeypatch):
    for owner, name in ((parquet.ParquetTable, "_open"), (Spool, "_of"), (Outlet, "_put"), (SampleFile, "content")):
        monkeypatch.delattr(owner, name)


@pytest.mark.parametrize(("layout", "kept"), [("by station", False), ("by time", True), ("one file", True)])
def test_dask_workers_read_and_write(case, serial, client, tmp_path, monkeypatch, layout, kept):
    LAYOUTS[layout](case[1], path := tmp_path / "readings")
    with monkeypatch.context() as patch:
        only_workers_touch_files(patch)
        result = estimate(case[0], path, executor=client, checkpoint=tmp_path / "kept" if kept else None)
    assert_same_but_for_columns_not_read(result, serial)
    assert not list(tmp_path.glob("kept/.impid-partial-*"))


def test_a_pool_reads_and_writes_and_says_the_same_of_bad_rows(case, tmp_path, monkeypatch):
    meas = case[1].assign(vm_pu=case[1].vm_pu.map("{:.9f}".format).str.replace(".", ","))
    meas.loc[[7, 50], "vm_pu"] = "1,0,0"
    LAYOUTS["by time"](meas, tmp_path / "readings")
    monkeypatch.chdir(tmp_path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool, monkeypatch.context() as patch:
        only_workers_touch_files(patch)
        result = estimate(case[0], "readings", executor=pool)
    assert "unreadable_rows" in codes(result)
    assert_same(result, estimate(case[0], "readings"))


@pytest.mark.parametrize("hidden", [("readings",), ("finished",), ("readings", "finished")])
def test_workers_that_cannot_reach_a_folder(case, serial, tmp_path, hidden):
    class Elsewhere(ThreadPoolExecutor):
        """Its workers find nothing under the hidden folders' names."""

        def submit(self, work, task, *rest):
            sent = pickle.dumps(task)
            for name in hidden:
                sent = sent.replace(f"the {name}".encode(), f"not {name}".encode())
            return super().submit(work, pickle.loads(sent), *rest)

    LAYOUTS["by time" if hidden == ("finished",) else "by station"](case[1], path := tmp_path / "the readings")
    with Elsewhere(1) as pool:
        result = estimate(case[0], path, executor=pool, checkpoint=tmp_path / "the finished")
    assert_same_but_for_columns_not_read(result, serial)
    assert len(list(tmp_path.glob("the finished/feeder-*.npz"))) == 10 and len(list(tmp_path.iterdir())) == 2


def test_a_damaged_file_is_named_as_without_workers(case, tmp_path):
    LAYOUTS["by station"](case[1], tmp_path)
    (path := next(tmp_path.glob("station=3/*"))).write_bytes(path.read_bytes()[:-20])
    with ThreadPoolExecutor(1) as pool, pytest.raises(impid.ImpidError, match=r"unreadable_file.*station=3"):
        estimate(case[0], tmp_path, executor=pool)


def test_fault_currents_follow_the_estimate_of_the_lines_above(case, serial):
    above = serial.buses.loc[102]
    assert above.r_ohm < 30
    grid = 1.1 * 20**2 / 1e6 * (0.1 + 1j) / np.hypot(1, 0.1)
    transformer = 0.4**2 / 0.25 * (0.013 + 1j * np.sqrt(0.04**2 - 0.013**2))
    source = transformer + (grid + above.r_ohm + 1j * above.x_ohm) * (0.4 / 20) ** 2
    assert serial.buses.ik3_ka[10] == pytest.approx(0.4 / 3**0.5 / abs(source), rel=1e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_what_a_worker_is_sent_does_not_grow_with_the_net(tmp_path, layout):
    one, sizes = readings(town(1)), []
    for count in (10, 40):
        net, meas = town(count), pd.concat([one.assign(bus=one.bus + 10 * at) for at in range(count)])
        LAYOUTS[layout](meas, path := tmp_path / str(count))
        stated = impid.read_measurements(path, voltage_timing="spot")
        study = Study(net, stated, Assumptions(length_std=net.line.length_km))
        sizes.append(len(pickle.dumps(study.only(study.trees[:1]))))
    assert sizes[1] < sizes[0] + 50


@pytest.mark.parametrize("on", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_by_a_refusal(on):
    net, meas, frozen = town(1), readings(town(1)), gc.get_freeze_count()
    net.ext_grid["in_service"] = False
    (gc.enable if on else gc.disable)()
    try:
        with pytest.raises(impid.ImpidError, match="no_root"):
            Study(net, meas, Assumptions())
        assert (gc.isenabled(), gc.get_freeze_count()) == (on, frozen)
    finally:
        gc.enable()


def test_the_samples_are_on_disk_and_go_with_the_result():
    with ThreadPoolExecutor(1) as pool:
        result = estimate(town(2), readings(town(2)), executor=pool)
    (folder,) = {block.path.parent for block in data_of(result).draws.blocks}
    assert len(list(folder.iterdir())) == 2
    del result
    gc.collect()
    assert not folder.exists()
