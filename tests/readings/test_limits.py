"""Each limit is checked before the memory is taken, and input within the limits takes memory in step with its size."""

import gzip
import re
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import openpyxl
import pandas as pd
import pytest
from nets import street
from readings_sample import long, read, refused

import pandapower_impid as impid
from pandapower_impid.gis.sources import load
from pandapower_impid.readings import limits
from pandapower_impid.readings.timing import inference

START, QUARTER = pd.Timestamp("2024-01-01"), pd.Timedelta("15min")
HEADER, ROW = b"time,bus,p_kw,vm_v\n", b"2024-01-01 00:00,3,1.5,230.1\n"


@contextmanager
def within(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.fixture
def lower(monkeypatch):
    return lambda name, most: monkeypatch.setattr(limits, name, getattr(limits, name)._replace(most=most))


def meters(count, readings=100, apart=0 * QUARTER, interval=QUARTER):
    """Meters on one bus, of which each starts `apart` after the one before."""
    rng, meter = np.random.default_rng(0), np.arange(count).repeat(readings)
    time = START + pd.Index(np.tile(np.arange(readings), count)) * interval + pd.Index(meter) * apart
    volts = 230 + np.tile(rng.normal(size=readings), count) + rng.normal(0, 0.1, len(time))
    return pd.DataFrame({"time": time, "bus": 3, "meter": meter, "p_kw": rng.gamma(2, size=len(time)), "vm_v": volts})


def as_counters(frame):
    return frame.assign(p_counter_kwh=frame.groupby("meter").p_kw.cumsum()).drop(columns="p_kw")


def on_own_clocks(frame):
    return frame.assign(time=frame.time + frame.meter * pd.Timedelta("97s") % QUARTER)


def as_steps(frame):
    return frame.assign(time=frame.time.rank(method="dense").astype(int))


@pytest.mark.parametrize("form", [pd.DataFrame, as_counters, on_own_clocks, as_steps])
def test_periods_that_do_not_overlap_are_named_before_they_are_lined_up(form):
    frame = form(meters(320, 250, apart=250 * QUARTER))
    with within(30):
        message = refused("limit_exceeded", frame)
    assert re.search("overlap little or not at all: meter 0 reads from .* meter 319 reads from", message)


def test_each_cause_of_too_large_a_table_has_its_own_remedy(lower):
    lower("FEEDER_CELLS", 1500)
    assert "shorter period" in refused("limit_exceeded", meters(20))
    assert "overlap little" in refused("limit_exceeded", meters(4, apart=100 * QUARTER))
    assert "same times" in refused("limit_exceeded", as_steps(meters(5, apart=QUARTER / 5)))


@pytest.mark.parametrize("apart", [100 * QUARTER, QUARTER / 12])
def test_a_wide_table_of_mostly_empty_cells_is_read_like_a_long_one(apart):
    frame = meters(12, apart=apart)
    tables = {name: frame.pivot(index="time", columns="meter", values=name) for name in ("p_kw", "vm_v")}
    got, wanted = read(tables, meters=dict.fromkeys(range(12), 3))[0], read(frame)[0]
    assert got.time.equals(wanted.time)
    np.testing.assert_array_equal([got.p_mw, got.vm_pu], [wanted.p_mw, wanted.vm_pu])


@pytest.mark.parametrize("form", [pd.DataFrame, as_counters, on_own_clocks])
@pytest.mark.parametrize("stray", ["1900-01-01", "2099-01-01"])
def test_a_stray_stamp_years_away_changes_no_other_reading(form, stray):
    frame = form(meters(5, 200))
    with within(5):
        got = read(pd.concat([frame, frame[:1].assign(time=pd.Timestamp(stray))]))[0]
    wanted = read(frame)[0]
    tolerance = 0.02 if form is on_own_clocks else 1e-6  # the clocks are judged on slightly other windows
    np.testing.assert_allclose(got.p_mw[got.time.year == 2024][1:-1], wanted.p_mw[1:-1], rtol=tolerance)


def test_two_campaigns_years_apart_are_averaged_like_each_alone():
    first = pd.concat([meters(3, 48), meters(1, 144, interval=QUARTER / 3).assign(meter=3)])
    second = first.assign(time=first.time + pd.Timedelta(days=9000))
    stated = {"voltage_timing": "end", "power_timing": "end"}
    with within(5):
        both = read([first, second], **stated)[0]
    alone = [read(frame, **stated)[0] for frame in (first, second)]
    assert both.time.equals(alone[0].time.append(alone[1].time))
    np.testing.assert_allclose(both.p_mw, np.vstack([table.p_mw for table in alone]), rtol=1e-6)


def test_a_fast_recorder_does_not_cut_all_meters_into_seconds():
    frame = pd.concat([meters(100, 80), meters(1, 72_000, interval=pd.Timedelta("1s")).assign(meter=100)])
    with within(30):
        assert read(frame)[0].p_mw.shape == (81, 101)


def test_clocks_are_compared_in_groups_of_meters(monkeypatch):
    monkeypatch.setattr(inference, "MOST_COMPARED", 40)
    frame = meters(200, 400)
    frame.loc[frame.meter == 199, "time"] += QUARTER / 3
    with within(12):
        (finding,) = read(frame)[0].findings
    assert "The clocks of 1 of 200 meters are off" in finding.message


@pytest.mark.parametrize("name", ["TEXT_BYTES", "LOADED_VALUES"])
@pytest.mark.parametrize("suffix", [".csv", ".csv.gz"])
def test_text_is_measured_unpacked_before_it_is_kept(tmp_path, lower, name, suffix):
    text = HEADER + ROW * 10**6
    (tmp_path / f"a{suffix}").write_bytes(text if suffix == ".csv" else gzip.compress(text, 1))
    lower(name, 3_900_000)
    with within(10):
        assert getattr(limits, name).unit in refused("limit_exceeded", tmp_path)


def test_packed_files_count_together(tmp_path, lower):
    for name in "ab":
        (tmp_path / f"{name}.csv.gz").write_bytes(gzip.compress(HEADER + ROW * 1000))
    lower("TEXT_BYTES", 1500 * len(ROW))
    assert "The text files" in refused("limit_exceeded", tmp_path)


@pytest.mark.parametrize("before", [b"", HEADER + ROW * 5000], ids=["first", "later"])
def test_too_long_a_line_is_named_wherever_it_stands(tmp_path, before):
    (tmp_path / "a.csv").write_bytes(before + b"1" * 8_100_000 + b"\n" + ROW)
    assert "in one line" in refused("limit_exceeded", tmp_path / "a.csv")


@pytest.mark.parametrize("stated", [rb"\g<0>", b"", b'<dimension ref="A1"/>'])
def test_a_stray_cell_is_found_whatever_size_the_sheet_states(tmp_path, stated):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "time"
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as saved, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as changed:
        for name in saved.namelist():
            changed.writestr(name, re.sub(rb"<dimension[^>]*>", stated, saved.read(name)))
    assert f"{2**34:,} cells" in refused("limit_exceeded", tmp_path / "b.xlsx")


def test_repeats_in_an_ods_sheet_count_only_before_a_value(tmp_path):
    def saved(*rows):
        with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
            book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
            book.writestr("content.xml", f'<table:table table:name="a">{"".join(rows)}</table:table>')
        return tmp_path / "a.ods"

    value = '<table:table-cell office:value-type="float" office:value="1"/>'
    blanks = '<table:table-cell table:number-columns-repeated="9999"/>'
    void = f'<table:table-row table:number-rows-repeated="999998">{blanks}</table:table-row>'
    top, corner = (f"<table:table-row>{cells}</table:table-row>" for cells in (value + blanks, blanks + value))
    refused("no_table", saved(top, void))
    assert f"{10**10:,} cells" in refused("limit_exceeded", saved(top, void, corner))


def test_the_table_of_meters_is_measured_in_every_form(tmp_path, lower):
    table = pd.DataFrame({"meter": ["007"] * 10**5, "bus": 3})
    table.to_csv(tmp_path / "a.csv.gz", index=False)
    table.to_parquet(tmp_path / "a.parquet")
    lower("REGISTER_CELLS", 10**5)
    for form in (table, tmp_path / "a.csv.gz", tmp_path / "a.parquet"):
        with within(5):
            assert "cells" in refused("limit_exceeded", long("meter"), meters=form)
    lower("REGISTER_BYTES", 10**5)
    assert "unpacked" in refused("limit_exceeded", long("meter"), meters=tmp_path / "a.csv.gz")


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_an_output_writers_values_are_counted_before_they_are_parsed(tmp_path, lower, suffix):
    (tmp_path / "res_bus").mkdir()
    getattr(pd.DataFrame(np.ones((10**4, 50), int)), f"to_{suffix}")(tmp_path / "res_bus" / f"p_mw.{suffix}")
    lower("LOADED_VALUES", 10**5)
    with within(3.5):
        refused("limit_exceeded", tmp_path)


@pytest.mark.parametrize("name", ["PARQUET_ROWS", "FILES", "WORKBOOK_BYTES", "LOADED_VALUES"])
def test_sizes_that_the_input_states(tmp_path, lower, name):
    long().to_parquet(tmp_path / "a.parquet")
    long().to_excel(tmp_path / "a.xlsx")
    lower(name, 1)
    assert getattr(limits, name).unit in refused("limit_exceeded", [long(), tmp_path])


def test_too_many_customers_for_a_tree_are_refused_while_their_readings_are_on_disk(tmp_path):
    meters(402, 1000).drop(columns="bus").to_parquet(tmp_path / "a.parquet")
    meas = impid.read_measurements(tmp_path / "a.parquet")
    with within(2), pytest.raises(impid.ImpidError, match="401 customers; the limit is 400"):
        impid.net_from_readings(meas, root=0)


@pytest.mark.parametrize("whole_net", [False, True])
def test_too_long_a_simulation_is_refused_before_its_minutes_are_listed(whole_net):
    net, simulate = street(), impid.simulate_measurements
    with within(20), pytest.raises(impid.ImpidError, match="days at most"):
        simulate(net, days=50_000, whole_net=whole_net)


def test_a_layers_lines_are_counted_before_they_are_parsed(tmp_path):
    (tmp_path / "a.csv").write_bytes(b"from,to\n" + b"1,2\n" * 2**20)
    with within(10), pytest.raises(impid.ImpidError, match="200,000 features at most"):
        load(tmp_path / "a.csv", "lines")
