"""Text files, workbooks, Parquet, folders and OutputWriter results."""

import copy
import pickle
import tracemalloc
import zipfile
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from readings_sample import BUSES, METERS, NET, P_KW, assert_sample, field, long, read, refused, wide

from pandapower_impid.output import whole_folder
from pandapower_impid.readings import bind, read_measurements
from pandapower_impid.readings.files import parquet, textfile

PLAIN = field("meter").to_csv(index=False)
GERMAN = field("meter").to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", lineterminator="\r\n")
BODY = PLAIN.split("\n", 1)[1]
HALVES = field("meter")[:30], field("meter")[30:]
TEXTS = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "german": ("Zählerexport Süd\r\nDatum;14.03.2024\r\n\r\n" + GERMAN).encode("cp1252"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "decomposed": PLAIN.replace("ü", "u\u0308").encode(),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "spaces": PLAIN.replace(",", " | ").encode(),
    "quoted": field("meter").to_csv(index=False, decimal=",", quoting=1).encode(),
    "excel's hints": ("sep=;\n" + GERMAN.replace(";007;", ';="007";') + ";;;;\n").encode(),
    "trailing separator": ("Time,Meter,P [kW],Q [kvar],U [V]\n" + BODY.replace("\n", ",\n")).encode(),
    "row of units": ("Time,Meter,P,Q,U\n,,kW,kvar,V\n" + BODY).encode(),
    "group names": ("Key,,Values,,\n" + PLAIN).encode(),
    "total": (PLAIN + "\n  \nTotal,,1,2,3").encode(),
    "broken headings": ('Time,Meter,"P\n[kW]","Q\n[kvar]","U\r\n[V]"\n' + BODY).encode(),
    "stray byte": PLAIN.encode().replace("ü".encode(), b"\xfc", 1),
    "joined files": b"".join(part.to_csv(index=False).encode("utf-8-sig") for part in HALVES),
    "codes of currents": field("meter").assign(**{"1-0:31.7.0": 5.2}).to_csv(index=False).encode(),
    "row numbers": field("meter").to_csv().encode(),
    "two-row wide": long("meter").pivot(index="time", columns="meter").to_csv().encode(),
    "unnamed wide": pd.concat(wide("meter"), axis=1).to_csv().encode(),
}
CODES = dict.fromkeys(("german", "stray byte"), ("assumed_encoding",)) | {"codes of currents": ["column_ignored"]}


def saved(folder, content, name="export.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(form, tmp_path):
    assert assert_sample(saved(tmp_path, TEXTS[form]), CODES.get(form, ())).meter == METERS


@pytest.mark.parametrize("form", ["plain", "german", "utf-16", "old mac"])
def test_text_in_many_blocks(form, tmp_path, monkeypatch):
    monkeypatch.setattr(textfile, "_BLOCK", 264)
    assert_sample(saved(tmp_path, TEXTS[form]), CODES.get(form, ()))


def test_compressed_text(tmp_path):
    field().to_csv(tmp_path / "export.csv.gz")
    assert_sample(tmp_path / "export.csv.gz")


def test_other_code_pages_are_asked_for(tmp_path):
    path = saved(tmp_path, "time,meter,p_kw\n0,Юг,1\n".encode("cp1251"))
    assert "`encoding`" in refused("unknown_bus", path, meters={"Юг": 3})
    assert read(path, meters={"Юг": 3}, encoding="cp1251")[0].meter == ("Юг",)


@pytest.mark.parametrize(
    ("cells", "watts"),
    [
        (["1.234,5", "2.000"], [1234.5, 2000]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["1\u00a0234,5", "7 W"], [1234.5, 7]),
        (["\u22121.5", "2.5-"], [-1.5, -2.5]),
        (["1,5E+03", "(2)"], [1500, -2]),
    ],
)
def test_numbers(cells, watts, tmp_path):
    table, codes = read(saved(tmp_path, f"time;bus;p_w\n0;3;{cells[0]}\n1;3;{cells[1]}\n2;3;n/a\n"))
    np.testing.assert_allclose(table.p_mw[:, 0] * 1e6, watts)
    assert not codes


def test_a_mark_that_may_set_off_thousands_is_asked_for(tmp_path):
    path = saved(tmp_path, "time;bus;p_w\n0;3;1.250\n1;3;980\n")
    refused("ambiguous_number", path)
    np.testing.assert_allclose(read(path, decimal=",")[0].p_mw[:, 0], [1250e-6, 980e-6])


def test_bad_rows_are_named_by_their_line(tmp_path):
    path = saved(tmp_path, "Title\n\ntime,bus,p_kw\n0,3,1\n\n1,3,1,5\n2,3,1\n3,3,about 2\n4,3,1\n5,3")
    ragged, cell = (finding.message for finding in read_measurements(path).findings)
    assert "2 row(s)" in ragged and "row 6" in ragged
    assert "'about 2' in row 8 of 'p_kw'" in cell
    assert read(path)[0].time.tolist() == [0, 2, 4]


@pytest.mark.parametrize(
    ("code", "content"),
    [
        ("no_readings", ""),
        ("no_readings", "time,bus,p_kw\n"),
        ("no_readings", 'time,bus,p_kw\n"0,3,1\n1,3,1\n2,3,1\n'),
        ("no_table", "Dear all,\nsee attached"),
        ("unreadable_file", "time,bus,p_kw\n0,3,1,5\n1,3,2,5\n"),
        ("unreadable_file", b"PAR1 cut off"),
        ("unreadable_file", b"PK\3\4 cut off"),
        ("unreadable_file", bytes(range(256))),
        ("missing_column", PLAIN.replace("Meter", "Anlage")),
    ],
)
def test_bad_files(code, content, tmp_path):
    refused(code, saved(tmp_path, content))


def test_every_bad_file_is_named(tmp_path):
    message = refused("unreadable_file", [tmp_path / "gone.csv", saved(tmp_path, "time,bus,P\n0,3,1\n")])
    assert "gone.csv" in message and "missing_unit" in message


def test_obis_rows_with_units(tmp_path):
    rows = long("meter").melt(["time", "meter"], var_name="OBIS", value_name="Wert")
    rows["Einheit"] = rows.OBIS.map({"p_kw": "kW", "q_kvar": "kvar", "vm_v": "V"})
    rows["OBIS"] = rows.OBIS.map({"p_kw": "1-0:16.7.0*255", "q_kvar": "Q", "vm_v": "1-0:12.7.0"})
    rows = pd.concat([rows, rows[:5].assign(OBIS="1-0:31.7.0", Einheit="A")])
    rows.to_csv(tmp_path / "rows.csv", sep=";", decimal=",", index=False)
    rows.to_parquet(tmp_path / "rows.parquet")
    assert_sample(tmp_path / "rows.csv", ["column_ignored"])
    assert_sample(tmp_path / "rows.parquet", ["column_ignored"])


WRITERS = {"csv": pd.DataFrame.to_csv, "xlsx": pd.DataFrame.to_excel, "parquet": pd.DataFrame.to_parquet}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("by", ["bus", "meter"])
class TestEachFormat:
    def test_long(self, suffix, by, tmp_path):
        WRITERS[suffix](field(by), tmp_path / f"a.{suffix}")
        assert_sample(str(tmp_path / f"a.{suffix}"))

    def test_two_level_columns(self, suffix, by, tmp_path):
        WRITERS[suffix](long(by).pivot(index="time", columns=by), tmp_path / f"a.{suffix}")
        assert_sample(tmp_path / f"a.{suffix}")

    def test_a_wide_file_per_quantity(self, suffix, by, tmp_path):
        for name, frame in wide(by).items():
            WRITERS[suffix](frame, tmp_path / f"feeder_1_{name}_v2.{suffix}")
        assert_sample(tmp_path)

    def test_wide_files_by_key_with_steps(self, suffix, by, tmp_path):
        paths = {name: tmp_path / f"table {i}.{suffix}" for i, name in enumerate(wide())}
        for name, frame in wide(by).items():
            WRITERS[suffix](frame.reset_index(drop=True), paths[name])
        assert_sample(paths, time=pd.RangeIndex(24))
        refused("missing_unit", tmp_path)

    def test_a_day_a_row(self, suffix, by, tmp_path):
        rows = long(by).melt(["time", by])
        rows = rows.assign(date=(rows.time - pd.Timedelta("1s")).dt.date, time=rows.time.dt.strftime("%H:%M"))
        days = rows.pivot(index=[by, "date", "variable"], columns="time", values="value")
        WRITERS[suffix](days[[*days.columns[1:], "00:00"]].reset_index(), tmp_path / f"a.{suffix}")
        assert_sample(tmp_path)

    def test_a_file_per_meter(self, suffix, by, tmp_path):
        for label, frame in long(by).groupby(by):
            WRITERS[suffix](frame.drop(columns=by), tmp_path / f"{label}.{suffix}")
        assert_sample(tmp_path)

    def test_the_table_of_meters_in_the_folder(self, suffix, by, tmp_path):
        WRITERS[suffix](long(by).rename(columns={by: "Zähler"}), tmp_path / f"a.{suffix}")
        meters = pd.DataFrame({"Meter ID": METERS if by == "meter" else BUSES, "Bus": BUSES})
        WRITERS[suffix](meters, tmp_path / f"meters.{suffix}")
        assert_sample(tmp_path, meters=tmp_path / f"meters.{suffix}")


def test_folder_with_overlaps_and_strangers(tmp_path):
    long()[:40].to_csv(tmp_path / "a.csv")
    long()[30:].to_parquet(tmp_path / "b.parquet")
    saved(tmp_path, "junk", "~$a.xlsx")
    assert_sample(tmp_path)
    saved(tmp_path, "Exported on request", "readme.txt")
    assert_sample(tmp_path, ["no_table"])


def test_sheets(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="Notes")
        for name, frame in wide("meter").items():
            frame.to_excel(book, sheet_name=name, startrow=2, startcol=1)
    assert_sample(tmp_path / "a.xlsx")
    assert np.isnan(read(tmp_path / "a.xlsx", sheet="p_kw")[0].vm_pu).all()
    assert "'q_kvar'" in refused("bad_option", tmp_path / "a.xlsx", sheet="P")


def test_ids_that_a_spreadsheet_rounded(tmp_path):
    long("meter").assign(meter=871687400009123457).to_excel(tmp_path / "a.xlsx")
    refused("rounded_meter_id", tmp_path / "a.xlsx")


def test_partitioned_parquet(tmp_path):
    long("meter").to_parquet(tmp_path, partition_cols=["meter"])
    assert assert_sample(tmp_path).meter == METERS


def test_parquet_with_long_ids_beside_empty_cells(tmp_path):
    ids = pd.array([None, 871687400009123457, 871687400009123458] * 24, "Int64")
    long().assign(bus=[3, None, None] * 24, meter=ids).to_parquet(tmp_path / "a.parquet")
    assert_sample(tmp_path / "a.parquet", meters={ids[1]: 10, ids[2]: 42})


def test_parquet_in_local_time_and_small_row_groups(tmp_path):
    time = pd.date_range("2024-10-27", periods=24, freq="15min", tz="Europe/Berlin")
    long(time=time.strftime("%d/%m/%Y %H:%M")).to_parquet(tmp_path / "a.parquet", row_group_size=5)
    assert_sample(tmp_path / "a.parquet", time=time, timezone="Europe/Berlin")


def test_parquet_that_changes_is_noticed(tmp_path):
    long().to_parquet(tmp_path / "a.parquet")
    readings = bind(tmp_path / "a.parquet", NET)
    before = readings.fingerprint()
    assert before == bind(tmp_path / "a.parquet", NET).fingerprint()
    long()[3:].to_parquet(tmp_path / "a.parquet")
    assert before != bind(tmp_path / "a.parquet", NET).fingerprint()
    with pytest.raises(Exception, match="changed"):
        readings.select(BUSES)


@pytest.mark.parametrize("order", ["time", "bus"])
def test_parquet_is_read_feeder_by_feeder(order, tmp_path, monkeypatch):
    power = np.random.default_rng(0).random((4000, 100))
    frame = pd.DataFrame(
        {"time": np.arange(4000).repeat(100), "bus": np.tile(np.arange(100), 4000), "p_mw": power.ravel()}
    )
    frame.sort_values(order, kind="stable").to_parquet(tmp_path / "a.parquet", row_group_size=20_000)
    net = SimpleNamespace(bus=pd.DataFrame({"vn_kv": [0.4] * 100}))
    readings = bind(tmp_path / "a.parquet", net)
    decoded, batches = [], parquet.ParquetTable._batches
    monkeypatch.setattr(
        parquet.ParquetTable, "_batches", lambda *args: (decoded.append(len(b)) or b for b in batches(*args))
    )
    readings.regroup({bus: bus // 5 for bus in range(100)})
    tracemalloc.start()
    for buses in np.arange(100).reshape(20, 5):
        assert np.array_equal(readings.select(buses).p_mw, power[:, buses])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frame.memory_usage().sum() / 3
    assert sum(decoded) <= 4 * len(frame)
    assert np.array_equal(pickle.loads(pickle.dumps(readings)).select([7]).p_mw, power[:, [7]])


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 0.4, index=[70, 3, 1000])
    pp.create_ext_grid(net, 70)
    pp.create_lines(net, [70, 3], [3, 1000], 0.1, "NAYY 4x50 SE")
    pp.create_loads(net, [3, 1000], 0.01, 0.002, index=[5, 1])
    pp.create_sgen(net, 3, 0.004)
    return net


def time_series(net, folder, suffix, logged, load_mw):
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData, OutputWriter, run_timeseries

    net = copy.deepcopy(net)
    ConstControl(net, "load", "p_mw", [1], profile_name=["p"], data_source=DFData(pd.DataFrame({"p": load_mw})))
    writer = OutputWriter(net, output_path=str(folder), output_file_type=suffix)
    for table, variable in logged:
        writer.log_variable(table, variable)
    run_timeseries(net, range(len(load_mw)), continue_on_divergence=True, verbose=False, numba=False)
    return net


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", [".csv", ".json", ".xlsx"])
def test_output_writer(net, suffix, tmp_path):
    last = time_series(net, tmp_path, suffix, [("res_bus", "p_mw"), ("res_bus", "q_mvar")], [0.01, 50.0, *[0.02] * 10])
    table = bind(tmp_path, net).select(net.bus.index)
    assert table.time.tolist() == [0, *range(2, 12)]
    for name in ("p_mw", "q_mvar", "vm_pu"):
        np.testing.assert_allclose(getattr(table, name)[-1], last.res_bus[name][table.bus], atol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_output_writer_with_powers_of_elements(net, tmp_path):
    time_series(net, tmp_path, ".csv", [("res_load", "p_mw"), ("res_sgen", "p_mw")], [0.03, 0.02])
    table = bind(tmp_path, net).select([3, 1000])
    np.testing.assert_allclose([np.nansum(table.p_mw[0, table.bus == bus]) for bus in (3, 1000)], [0.006, 0.03])
    assert not bind(tmp_path, net).findings
    (tmp_path / "res_sgen" / "p_mw.csv").unlink()
    assert [(f.code, f.buses) for f in bind(tmp_path, net).findings] == [("unmetered_load", (3,))]


def test_output_writer_with_positions_for_labels(tmp_path):
    (tmp_path / "res_bus").mkdir()
    pd.DataFrame([[1.0, 0.99, 0.98, 0.97]]).to_csv(tmp_path / "res_bus" / "vm_pu.csv", sep=";")
    refused("no_readings", tmp_path)
    pd.DataFrame(P_KW[:1], columns=BUSES).to_csv(tmp_path / "res_bus" / "p_mw.csv", sep=";")
    table, codes = read(tmp_path)
    assert codes == {"matched_by_position"}
    assert dict(zip(table.bus, table.vm_pu[0], strict=True)) == {42: 1.0, 5: 0.99, 3: 0.98, 10: 0.97}


def test_pickles_are_not_opened(tmp_path):
    (tmp_path / "res_bus").mkdir()
    pd.DataFrame([[1.0]]).to_pickle(tmp_path / "res_bus" / "vm_pu.p")
    assert "output_file_type" in refused("unreadable_file", tmp_path)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_tables_below_one_another(suffix, tmp_path):
    def joined(*parts):
        rows = pd.DataFrame([row for part in parts for row in (list(part), *part.to_numpy().tolist())])
        (rows.to_csv if suffix == ".csv" else rows.to_excel)(tmp_path / f"007{suffix}", index=False, header=False)
        return tmp_path / f"007{suffix}"

    assert_sample(joined(*HALVES))
    assert "row 32, with 'P [W]'" in refused(
        "unreadable_file", joined(HALVES[0], HALVES[1].rename(columns={"P [kW]": "P [W]"}))
    )
    assert "another meter" in refused("unreadable_file", joined(*(half.drop(columns="Meter") for half in HALVES)))


@pytest.mark.parametrize("title", ["Meter ID,{}", "Zählernummer: {}"])
def test_a_title_row_names_the_meter_and_outranks_the_file_name(title, tmp_path):
    for bus, (meter, rows) in zip(BUSES, field("meter").groupby("Meter"), strict=True):
        saved(tmp_path, title.format(meter) + "\n\n" + rows.drop(columns="Meter").to_csv(index=False), f"{bus}.csv")
    assert assert_sample(tmp_path).meter == METERS
    assert read({"Süd 1": tmp_path / "3.csv"})[0].meter == ("Süd 1",)


def test_numbers_in_file_names_are_no_phases_and_a_week_is_no_unit(tmp_path):
    for name, table in wide().items():
        table[:10].to_csv(tmp_path / f"{name}_1.csv")
        table[10:].to_csv(tmp_path / f"{name} (2).csv")
    assert_sample(tmp_path)
    refused("missing_unit", saved(tmp_path, wide()["p_kw"].to_csv(), "Lastgang KW 12.csv"))


def test_results_in_the_folder_of_the_readings_are_passed_over(tmp_path):
    saved(tmp_path, PLAIN)
    with whole_folder(tmp_path / "out") as stage:
        pd.DataFrame({"bus": [3], "noise_v": [0.1]}).to_parquet(stage / "meters.parquet")
    assert_sample(tmp_path)


def test_an_archive_is_called_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "export.zip", "w") as archive:
        archive.writestr("export.csv", PLAIN)
    assert "Unpack" in refused("unreadable_file", tmp_path / "export.zip")


def test_an_open_quote_does_not_swallow_rows_unnoticed(tmp_path):
    notes = ["ok"] * 30 + ['"open'] + ["ok"] * 41
    (_, finding) = read_measurements(
        saved(tmp_path, field().assign(note=notes).to_csv(index=False, quoting=3))
    ).findings
    assert "41 line(s)" in finding.message


def test_a_table_of_meters_and_a_net_are_no_readings(tmp_path):
    meters = pd.DataFrame({"Meter": METERS, "Bus": BUSES, "Installed": pd.Timestamp("2020-01-01")})
    with pd.ExcelWriter(tmp_path / "export.xlsx") as book:
        meters.to_excel(book, sheet_name="Meters")
        field().to_excel(book, sheet_name="Readings")
    assert_sample(tmp_path)
    pp.to_excel(pp.create_empty_network(), str(tmp_path / "net.xlsx"), include_empty_tables=True)
    assert_sample(tmp_path, ["no_table"])
