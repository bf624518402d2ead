"""Frames in memory: forms, units, meters, phases, repeats and outages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from readings_sample import (
    BUSES,
    METERS,
    NET,
    P_KW,
    Q_KVAR,
    TIME,
    U_V,
    VOLTS,
    assert_sample,
    field,
    long,
    read,
    refused,
    wide,
)

from pandapower_impid.readings import bind, read_measurements

FORMS = {
    "long": long,
    "field names": field,
    "by meter": lambda: field("meter"),
    "upper case": lambda: field().rename(columns=str.upper),
    "shuffled": lambda: long().sample(frac=1, random_state=0),
    "repeated rows": lambda: pd.concat([long(), long()[:20]]),
    "bus as text": lambda: long().astype({"bus": str}),
    "bus as float": lambda: long().astype({"bus": float}),
    "categories": lambda: long("meter").astype({"meter": "category"}),
    "nullable types": lambda: long().convert_dtypes(),
    "arrow types": lambda: long("meter").convert_dtypes(dtype_backend="pyarrow"),
    "all text": lambda: long().astype(str),
    "objects": lambda: long().astype(object),
    "seconds": lambda: long().astype({"time": "M8[s]"}),
    "time as index": lambda: long().set_index("time").rename_axis(None),
    "both as index": lambda: long().set_index(["bus", "time"]),
    "empty phases": lambda: long().assign(phase=[None, "", np.nan] * 24),
    "line to line": lambda: long().assign(vm_v=U_V.ravel() * 3**0.5),
    "good status": lambda: long().assign(status="ok"),
    "in parts": lambda: [long()[:30], long()[30:].drop(columns="vm_v"), long()[["time", "bus", "vm_v"]]],
    "wide": wide,
    "wide by meter": lambda: wide("meter"),
    "wide with text labels": lambda: {key: frame.rename(columns=str) for key, frame in wide().items()},
    "wide with a time column": lambda: {key: frame.reset_index(names="time") for key, frame in wide().items()},
    "quantity over meter": lambda: pd.concat(wide("meter"), axis=1),
    "pivoted": lambda: long().pivot(index="time", columns="bus").swaplevel(axis=1),
    "meter then unit": lambda: pd.concat([f.add_suffix(f" {key}") for key, f in wide("meter").items()], axis=1),
    "unit then bus": lambda: pd.concat([f.add_prefix(f"{key}_") for key, f in wide().items()], axis=1),
    "frame per meter": lambda: {name: f.drop(columns="meter") for name, f in long("meter").groupby("meter")},
    "one value a row": lambda: long().melt(["time", "bus"]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(form):
    assert_sample(FORMS[form]())


@pytest.mark.parametrize("form", FORMS)
def test_to_frame_reads_back(form):
    assert_sample(read_measurements(FORMS[form]()).to_frame())


@pytest.mark.parametrize(
    ("name", "mw"),
    [
        ("P (W)", 1e-6),
        ("p_mw", 1),
        ("Active power in kW", 1e-3),
        ("Wirkleistung/kW", 1e-3),
        ("kW", 1e-3),
        ("P [K W]", 1e-3),
        ("ActivePowerkW", 1e-3),
        ("P- [kW]", -1e-3),
        ("1-0:2.7.0 (W)", -1e-6),
        ("P total avg 15min [kW]", 1e-3),
    ],
)
def test_power_units(name, mw):
    table, _ = read(pd.DataFrame({"time": [0, 1], "bus": 3, name: [2.0, 3.0]}))
    np.testing.assert_allclose(table.p_mw[:, 0], [2 * mw, 3 * mw])
    assert np.isnan(table.q_mvar).all() and np.isnan(table.vm_pu).all()


@pytest.mark.parametrize(
    ("name", "value"), [("V [kV]", 0.4), ("U [p.u.]", 1), ("Spannung (Volt)", 400), ("12.7.0", VOLTS)]
)
def test_voltage_units(name, value):
    table, _ = read(pd.DataFrame({"time": [0], "bus": 3, "p_kw": 1.0, name: value}))
    np.testing.assert_allclose(table.vm_pu, [[1]])


@pytest.mark.parametrize("name", ["P", "power", "P [mW]", "P [M W]", "P [0.1 kW]", "1.8.0", "p_pu"])
def test_a_unit_is_never_guessed(name):
    frame = long().rename(columns={"p_kw": name})
    assert "columns={" in refused("missing_unit", frame)
    assert_sample(frame, columns={name: "p_kw"})


def test_all_missing_units_are_named_at_once():
    message = refused("missing_unit", long().set_axis(["time", "bus", "P", "Q", "U"], axis=1))
    assert all(f"{{'{name}': " in message for name in "PQU")


def test_two_columns_for_one_reading():
    frame = long().assign(p_w=1.0)
    refused("ambiguous_column", frame)
    assert_sample(frame, columns={"p_w": None})
    assert_sample(long().assign(**{"P max [kW]": 1.0, "Heater P [kW]": 2.0}), ["column_ignored"])
    refused("ambiguous_column", long().rename(columns={"p_kw": "import kW", "q_kvar": "Abgabe kW"}))


def test_rows_may_differ_in_unit_and_direction():
    rows = long()[["time", "bus"]].assign(direction=np.where(P_KW.ravel() > 0, "Import", "Export"))
    rows = rows.assign(value=(np.abs(P_KW) * [1, 1000, 1]).ravel(), unit=["kW", "W", "KW"] * 24)
    assert_sample([rows, long().drop(columns="p_kw")])


def test_numbered_channels_are_no_phases():
    rows = long().assign(channel=np.where(P_KW.ravel() > 0, 1, 2), kW=np.abs(P_KW.ravel()))
    parts = [rows[["time", "bus", "channel", "kW"]], long().drop(columns="p_kw")]
    refused("ambiguous_column", parts)
    assert_sample(parts, columns={"1": "p_import_kw", "2": "p_export_kw"})


def test_a_rating_in_a_name_is_no_unit():
    labels = {3: "PV 10 kW", 10: "V1", 42: "Block W"}
    frames = {key: frame.rename(columns=labels) for key, frame in wide().items()}
    assert_sample(frames, meters={label: bus for bus, label in labels.items()})
    refused("missing_unit", {"Plant 30 kW": wide()["p_kw"]})


def test_a_value_column_takes_its_unit_from_the_key():
    parts = {key: long()[["time", "bus", key]].rename(columns={key: "value"}) for key in wide()}
    assert_sample(parts)
    refused("missing_unit", parts["p_kw"])


def test_missing_columns():
    refused("missing_column", long().drop(columns="time"))
    refused("missing_column", long().rename(columns={"bus": "Anlage"}))
    assert_sample(long().rename(columns={"bus": "Anlage"}), columns={"anlage": "bus"})
    refused("missing_unit", wide()["p_kw"])
    refused("no_readings", long().drop(columns="p_kw"))


@pytest.mark.parametrize(
    "empty", [long()[:0], pd.DataFrame(), {}, [], long().assign(p_kw=np.nan, q_kvar=None, vm_v=np.inf)]
)
def test_no_readings(empty):
    refused("no_readings", empty)


@pytest.mark.parametrize(
    "options", [{"columns": {"P": "power"}}, {"timezone": "Berlin"}, {"decimal": ";"}, {"encoding": "klingon"}]
)
def test_bad_options(options):
    refused("bad_option", long(), **options)


def test_unknown_buses_cost_only_their_readings():
    readings = bind(pd.concat([long(), long()[:1].assign(bus=999)]), NET)
    (finding,) = readings.findings
    assert (finding.code, finding.severity, finding.buses) == ("unknown_bus", "warning", (999,))
    assert readings.buses.tolist() == BUSES.tolist()
    refused("unknown_bus", long().assign(bus=-1))
    assert_sample(pd.concat([long(), long()[:1].assign(bus=np.nan)]), ["unreadable_rows"])


def test_conflicting_rows_cost_only_their_readings():
    frame = pd.concat([long(), long()[4:5].assign(p_kw=20.0)])
    (finding,) = read_measurements(frame).findings
    assert (finding.code, finding.buses, finding.times) == ("conflicting_readings", (10,), (TIME[1],))
    table, codes = read(frame)
    assert codes == {"conflicting_readings"}
    assert np.argwhere(np.isnan(table.p_mw)).tolist() == [[1, 1]]


@pytest.mark.parametrize(
    "form",
    [
        dict,
        pd.Series,
        lambda m: pd.Series(m, name="Bus").reset_index().set_axis(["Meter ID", "Bus"], axis=1),
        lambda m: pd.Series(m, name="bus").to_frame(),
    ],
)
def test_table_of_meters(form):
    frame = long().rename(columns={"bus": "meter"}).replace({"meter": {3: 871687400009123457, 10: 871687400009123458}})
    table = assert_sample(frame, meters=form({"871687400009123457": 3, "871687400009123458": 10, "42": "far"}))
    assert table.meter == ("871687400009123457", "871687400009123458", "42")


def test_leading_zeros_tell_meters_apart():
    frame = long("meter").replace({"meter": {"Süd 1": "7"}})
    assert_sample(frame, meters={"007": 3, "7": 10, METERS[2]: 42})
    assert read(frame)[1] == {"unknown_bus"}
    assert_sample(long("meter").replace({"meter": {"007": "7"}}), ["matched_loosely"])
    assert_sample(long("meter").replace({"meter": {"Süd 1": "SÜD\u00a01", "007": "7.0"}}), ["matched_loosely"])


def test_rounded_ids_are_refused():
    refused("rounded_meter_id", long("meter").assign(meter=871687400009123457.0))
    refused("rounded_meter_id", long("meter").assign(meter="8,71687E+17"))


def test_meters_on_one_bus_stay_apart():
    table, codes = read(long("meter"), meters={METERS[0]: 10, METERS[1]: 3, METERS[2]: 10})
    assert (table.bus.tolist(), table.meter, codes) == ([3, 10, 10], (METERS[1], METERS[0], METERS[2]), set())
    np.testing.assert_allclose(table.p_mw, P_KW[:, [1, 0, 2]] / 1e3)


def test_a_meter_listed_on_two_buses_is_left_out():
    table, codes = read(long("meter"), meters=pd.Series([3, 10, 42, 5], [*METERS, METERS[0]]))
    assert (table.bus.tolist(), codes) == ([10, 42], {"unknown_bus"})


@pytest.mark.parametrize(
    "labels", [list("abc"), list("ABC"), ["L1", "L2", "L3"], [1, 2, 3], [1.0, 2.0, 3.0], ["Phase A", "l2-n", "3"]]
)
def test_phases_in_rows(labels):
    frame = long().assign(bus=3, phase=labels * 24)
    table, codes = read(frame)
    assert (table.phase.tolist(), codes, bind(frame, NET).phased) == ([0, 1, 2], set(), True)
    np.testing.assert_allclose(table.p_mw, P_KW / 1e3)


def test_phases_from_zero_are_refused():
    refused("unknown_phase", long().assign(phase=[0, 1, 2] * 24))


def test_phases_from_the_table_of_meters():
    table, _ = read(long("meter"), meters=pd.DataFrame({"meter": METERS, "bus": BUSES, "phase": ["L3", None, "a"]}))
    assert table.phase.tolist() == [2, -1, 0]


def three_phase(power, voltage, **more):
    columns = {}
    for i in range(3):
        spelled = {"n": i + 1, "x": "abc"[i], "p": 21 + 20 * i, "u": 32 + 20 * i}
        columns |= {voltage.format(**spelled): U_V[:, i]} | ({power.format(**spelled): P_KW[:, i]} if power else {})
    return pd.DataFrame({"time": TIME, "meter": "007", **columns, **more})


@pytest.mark.parametrize(
    "names",
    [("p_{x}_kw", "vm_{x}_v"), ("P L{n} [kW]", "U L{n}-N [V]"), ("P{n} (kW)", "V{n}"), ("{p}.7.0 kW", "{u}.7.0")],
)
@pytest.mark.parametrize("total", [{}, {"P total [kW]": P_KW.sum(axis=1)}])
def test_phases_in_column_names(names, total):
    table, codes = read(three_phase(*names, **total))
    assert (table.phase.tolist(), codes) == ([0, 1, 2], set())
    np.testing.assert_allclose(table.p_mw, P_KW / 1e3)
    np.testing.assert_allclose(table.vm_pu, U_V / VOLTS)


@pytest.mark.parametrize("flat", [False, True])
def test_phases_in_wide_columns(flat):
    labels = (
        ["3_a", "3_b", "10_c"] if flat else pd.MultiIndex.from_tuples([(3, 1), (3, 2), (10, 3)], names=["bus", "phase"])
    )
    table, _ = read({"p_kw": pd.DataFrame(P_KW, TIME, labels)})
    assert (table.bus.tolist(), table.phase.tolist()) == ([3, 3, 10], [0, 1, 2])


def test_total_power_with_voltage_per_phase():
    frame = three_phase(None, "U L{n} [V]", p_kw=P_KW[:, 0])
    frame.loc[2, "U L1 [V]"] = frame.loc[5, ["U L1 [V]", "U L2 [V]", "U L3 [V]"]] = 0
    table, codes = read(frame)
    assert (table.phase.tolist(), codes) == ([-1, 0, 1, 2], {"dropped_snapshots"})
    np.testing.assert_allclose(table.p_mw[:, 0], np.delete(P_KW[:, 0], 5) / 1e3)
    assert np.isnan(table.p_mw[:, 1:]).all()
    assert read(frame.assign(**{"U L2 [V]": 0, "U L3 [V]": np.nan}))[1] == {"dropped_snapshots", "unclear_phase"}


def test_a_total_that_contradicts_its_phases():
    table, codes = read(three_phase("p_{x}_kw", "vm_{x}_v", p_kw=50.0))
    assert codes == {"conflicting_readings"}
    np.testing.assert_allclose(np.nansum(table.p_mw, axis=1), 0.05)


def test_rows_that_lack_their_phase_label():
    frame = long().assign(phase=["a", "b", None] * 24)
    frame.loc[3, "phase"] = None
    table, _ = read(frame)
    assert table.phase.tolist() == [0, 1, -1]
    np.testing.assert_allclose(table.p_mw, P_KW / 1e3)


def test_outages_and_infinities_are_no_readings():
    frame = long()
    frame.loc[[3, 4, 5, 7], "vm_v"], frame.loc[11, "p_kw"] = 0, np.inf
    table, codes = read(frame)
    assert (table.time.tolist(), codes) == (TIME.delete(1).tolist(), {"dropped_snapshots"})
    assert np.argwhere(np.isnan(table.p_mw)).tolist() == [[1, 1], [2, 2]]
    assert np.argwhere(np.isnan(table.vm_pu)).tolist() == [[1, 1]]


def test_a_meter_whose_voltage_is_always_zero_keeps_its_power():
    table, _ = read(long().assign(vm_v=[230, 0, 230] * 24))
    np.testing.assert_allclose(table.p_mw, P_KW / 1e3)
    assert np.isnan(table.vm_pu[:, 1]).all()


def test_voltages_that_fit_no_rating():
    assert_sample(long().rename(columns={"vm_v": "vm_pu"}), ["voltage_unit"])
    table, codes = read(long().assign(vm_v=[400, 110, 231] * 24))
    assert codes == {"voltage_unit"}
    np.testing.assert_allclose(table.vm_pu[0], [1, np.nan, 231 / VOLTS])
    refused("voltage_unit", long().assign(vm_v=1.0))
    refused("voltage_unit", long().drop(columns="vm_v").assign(vm_pu=230 / 400))


def test_select_gives_only_the_snapshots_of_its_meters():
    readings = bind(long().drop(index=[0, 2, 5]), NET)
    assert readings.select([42, 3, 5, 3]).time.tolist() == TIME[1:].tolist()
    assert readings.select([42]).p_mw.shape == (22, 1)
    assert readings.select([5]).p_mw.shape == (0, 0)


def test_input_is_neither_changed_nor_shared():
    frame = long().rename(columns={"p_kw": "p_mw"})
    frame.loc[3, "vm_v"] = 0
    before = frame.copy()
    readings = bind(frame, NET)
    assert bind(readings, NET) is readings
    pd.testing.assert_frame_equal(frame, before)
    frame.loc[:, "p_mw"] = 0.0
    readings.select(BUSES).p_mw[:] = 0
    assert pickle.loads(pickle.dumps(readings)).select(BUSES).p_mw[0, 0] == P_KW[0, 0]


def test_fingerprint_follows_the_content():
    same = {bind(form, NET).fingerprint() for form in (long(), long()[::-1], wide())}
    changed = long()
    changed.loc[9, "q_kvar"] += 1e-6
    assert len(same) == 1
    assert bind(changed, NET).fingerprint() not in same


@pytest.mark.parametrize("seed", range(10))
def test_random_gaps_match_a_pivot(seed):
    rng = np.random.default_rng(seed)
    frame = long(time=pd.Index(rng.choice(1000, 24, replace=False))).assign(phase=rng.choice(list("abc"), 72))
    frame = frame.sample(frac=rng.uniform(0.3, 1.5), replace=True, random_state=seed)
    wanted = frame.pivot_table("p_kw", "time", ["bus", "phase"], dropna=True)
    table, _ = read(frame)
    assert table.time.tolist() == wanted.index.tolist()
    assert list(zip(table.bus, np.array(list("abc"))[table.phase], strict=True)) == wanted.columns.tolist()
    np.testing.assert_allclose(table.p_mw, wanted / 1e3)


@pytest.mark.parametrize(
    "names",
    [
        ("Import T1 kWh", "Import T2 kWh", "Export T1 kWh"),
        ("Tariff 1 [kWh]", "Tariff 2 [kWh]", "Energy returned tariff 1 [kWh]"),
        ("Bezug HT [kWh]", "Bezug NT [kWh]", "Rückspeisung [kWh]"),
        ("1-0:1.29.1.255 [kWh]", "1.0.1.29.2.255 [kWh]", "1-0:2.29.0*255 [kWh]"),
    ],
)
def test_tariffs_add_up_and_are_no_phases(names):
    drawn, fed = (np.maximum(sign * P_KW.ravel(), 0) / 4 for sign in (1, -1))
    frame = long().drop(columns="p_kw").assign(**dict(zip(names, (0.3 * drawn, 0.7 * drawn, fed), strict=True)))
    assert_sample(frame, () if "29" in names[0] else ["energy_form"])


@pytest.mark.parametrize("names", ["Q1 Q2 Q3 Q4", "R1 R2 R3 R4", "QI QII QIII QIV"])
def test_quadrants_are_no_phases(names):
    p, q = P_KW.ravel(), Q_KVAR.ravel()
    quadrant = np.degrees(np.arctan2(q, p)) % 360 // 90
    parts = {f"{name} [kvar]": np.abs(q) * (quadrant == i) for i, name in enumerate(names.split())}
    assert_sample(long().drop(columns="q_kvar").assign(**parts))


def test_a_direction_that_makers_read_in_two_ways_is_asked_for():
    parts = {"Q import inductive [kvar]": Q_KVAR.clip(0), "Q import capacitive [kvar]": (-Q_KVAR).clip(0)}
    frame = long().drop(columns="q_kvar").assign(**{name: values.ravel() for name, values in parts.items()})
    assert "QIV [kvar]" in refused("ambiguous_column", frame)
    assert_sample(frame, columns=dict(zip(parts, ("QI [kvar]", "QIV [kvar]"), strict=True)))


def test_a_direction_beside_several_readings_is_not_passed_over():
    frame = long().assign(p_kw=np.abs(P_KW.ravel()), direction=np.where(P_KW.ravel() > 0, "import", "export"))
    assert "'direction'" in refused("ambiguous_column", frame)
    assert_sample([frame.drop(columns="q_kvar"), long()[["time", "bus", "q_kvar"]]])


def test_generation_is_not_taken_from_a_net_power():
    frame = long().drop(columns="p_kw").assign(**{"Net power [kW]": np.abs(P_KW.ravel()), "PV [kW]": 1.0})
    np.testing.assert_allclose(read(frame)[0].p_mw, np.abs(P_KW) / 1e3)


@pytest.mark.parametrize("name", ["P out [kW]", "Multiplier", "CT ratio"])
def test_an_unread_column_that_may_change_the_power_is_a_warning(name):
    (finding,) = read_measurements(long().assign(**{name: 2.0})).findings
    assert (finding.code, finding.severity) == ("column_ignored", "warning")
    assert_sample(long().assign(**{name: 2.0}), columns={name: None})


def test_error_codes_are_no_voltages():
    frame = long()
    frame.loc[[0, 4], "vm_v"] = 6553.5, 12.0
    table, codes = read(frame)
    assert codes == {"voltage_unit", "dropped_snapshots"}
    np.testing.assert_allclose(table.vm_pu.ravel(), np.where(frame.index.isin([0, 4]), np.nan, U_V.ravel() / VOLTS))


def test_the_output_of_an_output_writer():
    logged = {
        "Parameters": pd.DataFrame({"powerflow_failed": False}, TIME),
        "res_line.loading_percent": pd.DataFrame(P_KW, TIME),
        "res_bus.p_mw": pd.DataFrame(P_KW / 1e3, TIME, BUSES),
        "res_bus.q_mvar": pd.DataFrame(Q_KVAR / 1e3, TIME, BUSES),
        "res_bus.vm_pu": pd.DataFrame(U_V / VOLTS, TIME, BUSES),
    }
    assert_sample(logged)


@pytest.mark.parametrize("words", [("+", "-"), ("I", "E"), ("in", "out")])
def test_a_direction_that_is_not_understood_is_asked_for(words):
    rows = long()[["time", "bus"]].assign(kW=np.abs(P_KW.ravel()), direction=np.where(P_KW.ravel() > 0, *words))
    parts = [rows, long().drop(columns="p_kw")]
    assert "'import'" in refused("ambiguous_column", parts)
    assert_sample(parts, columns=dict(zip(words, ("import", "export"), strict=True)))


def test_a_misspelt_name_in_columns_is_a_warning():
    (finding,) = read_measurements(field(), columns={"P[kW]": "p_w", "U [V]": "vm_v", "Comment": None}).findings
    assert finding.severity == "warning"
    assert "no column 'P[kW]'" in finding.message


def test_a_listed_meter_without_readings_is_named():
    meters = dict(zip(METERS, BUSES, strict=True))
    assert_sample(long("meter"), meters=meters | {"elsewhere": 5})
    (finding,) = bind(read_measurements(long("meter"), meters=meters | {"upstairs": 10}), NET).findings
    assert (finding.code, finding.buses) == ("unmetered_load", (10,))
    assert "upstairs" in finding.message


def test_a_number_of_phases_is_no_phase():
    frame = long().assign(Phases=[1, 3, 1] * 24)
    refused("unknown_phase", frame)
    refused("unknown_phase", long("meter"), meters=pd.DataFrame({"meter": METERS, "bus": BUSES, "Phases": 3}))
    assert read(frame, columns={"Phases": "phase"})[0].phase.tolist() == [0, 2, 0]
