"""Exports as operators' systems write them: statistics, tariffs, flags, multipliers, currents and odd time axes."""

import numpy as np
import pandas as pd
import pytest
from readings_sample import BUSES, METERS, NET, P_KW, Q_KVAR, TIME, U_V, assert_sample, field, long, read, refused, wide

from pandapower_impid.readings import bind, preview, read_measurements

P, Q, U = P_KW.ravel(), Q_KVAR.ravel(), U_V.ravel()
S = np.hypot(P, Q)
WRITERS = {"csv": pd.DataFrame.to_csv, "xlsx": pd.DataFrame.to_excel, "parquet": pd.DataFrame.to_parquet}


def one_meter(time, **columns):
    return pd.DataFrame({"time": time, "meter": "007", **columns})


def kw(source, **options):
    return 1e3 * read_measurements(source, **options).to_frame().p_mw.dropna().to_numpy()


def said(source, **options):
    return " ".join(map(str, read_measurements(source, **options).findings))


@pytest.mark.parametrize(
    "names",
    [
        "Umin [V];Uavg [V];Umax [V]",
        "VMIN;VAVG;VMAX",
        "minVoltage (V);avgVoltage (V);maxVoltage (V)",
        "u_min_v;u_mean_v;u_max_v",
        "Spannungsminimum [V];Spannungsmittelwert [V];Maximalspannung [V]",
        "Lowest voltage [V];Voltage 10-min [V];Highest voltage [V]",
        "U low [V];U [V];U high [V]",
        "Tension mini (V);Tension moyenne (V);Tension maxi (V)",
        "U inst [V];U avg [V];U peak [V]",
        "1-0:12.3.0 [V];1-0:12.5.0 [V];1-0:12.6.0 [V]",
    ],
)
def test_only_the_mean_is_read_and_the_rest_is_named(names, tmp_path):
    low, mean, high = names.split(";")
    frame = long("meter").drop(columns="vm_v").assign(**{low: U - 3, mean: U, high: U + 3})
    assert_sample(frame, ["column_ignored"])
    assert repr(low) in said(frame) and repr(high) in said(frame)
    for meter, rows in frame.groupby("meter"):
        rows.drop(columns="meter").to_csv(tmp_path / f"{meter}.csv", index=False)
    assert_sample(tmp_path, ["column_ignored"])
    assert len(read_measurements(tmp_path).findings) == 1


@pytest.mark.parametrize("name", ["UL1min [V]", "U1max [V]", "UminL1 [V]", "U phase 1 min [V]", "MinVoltageL1 [V]"])
def test_an_extreme_of_a_phase_is_no_reading(name):
    assert "vm_v" not in read_measurements(one_meter(TIME, p_kw=1.0, **{name: 228.0})).to_frame()


def test_every_column_is_used_or_named():
    extra = {"id": range(72), "i_a": 3.0, "power factor": 0.9, "Street": "x", "Hz": 50.0, "unit": "kW", "To": TIME[0]}
    assert_sample(long().assign(**extra), ["column_ignored"])
    assert all(repr(name) in said(long().assign(**extra)) for name in extra)
    assert "'Frequency'" in said(long().assign(Frequency=50.0).melt(["time", "bus"]))


@pytest.mark.parametrize(
    "columns", [("P [kW]", "U first [V]", "U last [V]"), ("P [kW]", "Temperature"), ("Value", "Remark", "Sky")]
)
@pytest.mark.parametrize("name", ["house", "house_kw"])
def test_columns_do_not_turn_into_meters(columns, name, tmp_path):
    pd.DataFrame(dict.fromkeys(columns, 2.0), TIME).to_csv(tmp_path / f"{name}.csv")
    if "U first [V]" in columns:
        assert "{'its name': None}" in refused("ambiguous_column", tmp_path)
    elif columns[0] == "Value" and name == "house":
        refused("missing_unit", tmp_path)
    else:
        assert set(read_measurements(tmp_path).to_frame().meter) == {name}


@pytest.mark.parametrize(
    "labels",
    [
        "CT;PT",
        "I1;I2",
        "V12;V13",
        "10.0.0.1;10.0.0.2",
        "01-02-03;01-02-04",
        "Trafo;Park Ave",
        ";".join(f"HH{i}" for i in range(24)),
    ],
)
def test_meters_do_not_turn_into_columns(labels):
    table = pd.DataFrame(dict.fromkeys(labels.split(";"), 1.0), TIME)
    for source in ({"p_kw": table}, table.add_suffix(" P [kW]")):
        assert set(read_measurements(source).to_frame().meter) == set(table)


@pytest.mark.parametrize(
    ("power", "voltage", "options", "energy_counts"),
    [
        ("Instantaneous power [kW]", "U [V]", {}, True),
        ("P [kW]", "U avg [V]", {}, True),
        ("P [kW]", "U [V]", {"voltage_timing": "end"}, True),
        ("P avg [kW]", "U avg [V]", {}, False),
        ("1-0:16.7.0 [kW]", "1-0:12.7.0", {}, False),
        ("P inst [kW]", "U [V]", {"power_timing": "spot"}, False),
    ],
)
def test_the_power_that_matches_the_voltage_is_taken(power, voltage, options, energy_counts):
    frame = one_meter(TIME, p_interval_kwh=P_KW[:, 0] / 4, **{power: P_KW[:, 1], voltage: 230.0})
    np.testing.assert_allclose(kw(frame, **options), P_KW[:, 0 if energy_counts else 1])
    assert repr(power) in said(frame, **options)
    np.testing.assert_allclose(kw(frame.assign(p_interval_kwh=0.0), **options), P_KW[:, 1])


@pytest.mark.parametrize(
    "names",
    [
        *("Day Night", "Peak Off-peak", "Tag Nacht", "high low", "normaal dal", "HP HC", "OnPeak OffPeak", "hoog laag"),
        *("high_tariff low_tariff", "Day-rate Night-rate", "Tarif_HT Tarif_NT", "heures_pleines heures_creuses"),
    ],
)
@pytest.mark.parametrize("heading", ["Import {} [kWh]", "{} (kWh)"])
def test_day_and_night_add_up(names, heading):
    drawn, by_day = np.abs(P_KW[:, 0]), np.arange(24) % 12 < 7
    parts = {heading.format(name): drawn / 4 * on for name, on in zip(names.split(), (by_day, ~by_day), strict=True)}
    np.testing.assert_allclose(kw({"007": pd.DataFrame(parts, TIME)}), drawn)
    np.testing.assert_allclose(kw(one_meter(TIME, **{k: 900 + v.cumsum() for k, v in parts.items()})), drawn[1:])
    rows = pd.concat(one_meter(TIME, tariff=t, kWh=v) for t, v in zip(names.split(), parts.values(), strict=True))
    np.testing.assert_allclose(kw(rows), drawn)


@pytest.mark.parametrize(
    "code", ["1-0:1.8.0*01", "1.8.0&02", "1.0.1.8.0.101", "1-0:1.8.0.1", "0-1:24.2.1", "7-0:3.8.0", "6-0:1.8.0"]
)
def test_past_periods_and_other_media_are_no_readings(code):
    frame = one_meter(TIME, **{"1-0:1.8.0*255 [kWh]": 50 + np.arange(24) / 4, f"{code} [kWh]": 7.0})
    np.testing.assert_allclose(kw(frame), 1)
    assert code in said(frame)


def test_the_counter_of_a_billing_period():
    energy = np.tile(np.abs(P_KW[:, 0]) / 4, 4)
    time, counted = pd.date_range(TIME[0], periods=96, freq="15min"), 300 + energy.cumsum()
    counted[50:] -= counted[49]
    np.testing.assert_allclose(kw(one_meter(time, **{"1.9.0 [kWh]": counted})), 4 * np.delete(energy, [0, 50, 51]))
    np.testing.assert_allclose(kw(one_meter(time, **{"1.9.0 [kWh]": energy})), 4 * energy)


@pytest.mark.parametrize("name", ["1.8.0 [kWh]", "p_counter_kwh", "Energy [kWh]"])
@pytest.mark.parametrize("seed", range(5))
def test_a_counter_that_drops_to_zero(name, seed):
    rng = np.random.default_rng(seed)
    power, time = rng.uniform(0.1, 5, 96), pd.date_range(TIME[0], periods=96, freq="15min")
    lost = np.repeat(rng.random(32) < 0.2, 3) | (np.arange(96) < seed) | (np.arange(96) > 95 - seed)
    frame = one_meter(time, **{name: np.where(lost, 0, 1000 + power.cumsum() / 4)})
    np.testing.assert_allclose(kw(frame), power[1:][~lost[1:] & ~lost[:-1]])


@pytest.mark.parametrize("stuck", [0, 2.0, 99999.0])
def test_a_young_counter_that_sticks_at_a_wrong_value(stuck):
    counter = 3 + np.arange(24.0)
    counter[9:13] = stuck
    np.testing.assert_allclose(kw(one_meter(TIME, p_import_counter_kwh=counter)), [4] * (18 if stuck < 3 else 17))


@pytest.mark.parametrize("early", ["0s", "1s", "1min"])
def test_intervals_of_changing_length_with_both_ends(early, tmp_path):
    minutes = np.array([15, 15, 15, 60, 30, 30, 5, 60, 15, 15])
    start = TIME[0] + pd.to_timedelta(minutes.cumsum() - minutes, "min")
    end = start + pd.to_timedelta(minutes, "min") - pd.Timedelta(early)
    frame = pd.DataFrame({"meter": "007", "From": start, "To": end, "p_interval_kwh": P[:10] * minutes / 60})
    frame.to_parquet(tmp_path / "a.parquet")
    apart = frame.assign(Datum=start.date, From=start.strftime("%H:%M:%S"), To=end.strftime("%H:%M:%S"))
    ranges = one_meter(start.strftime("%d.%m.%Y %H:%M - ") + end.strftime("%H:%M"), kWh=frame.p_interval_kwh)
    for source in (frame, apart, ranges, tmp_path):
        np.testing.assert_allclose(kw(source), P[:10])
    np.testing.assert_allclose(kw(frame.drop(index=[2, 4])), np.delete(P[:10], [2, 4]))


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_both_ends_across_a_change_of_the_clocks(day):
    edges = pd.date_range(day, periods=25, freq="15min", tz="Europe/Berlin").tz_localize(None)
    frame = pd.DataFrame({"meter": "007", "von": edges[:-1], "bis": edges[1:], "p_interval_kwh": P[:24] / 4})
    np.testing.assert_allclose(kw(frame, timezone="Europe/Berlin"), P[:24])


def test_intervals_of_changing_length_with_one_end():
    minutes = np.repeat([30, 15, 60], 8)
    end = TIME[0] + pd.to_timedelta(minutes.cumsum(), "min")
    energy = P[:24] * minutes / 60
    np.testing.assert_allclose(kw(one_meter(end, p_interval_kwh=energy), power_timing="end"), P[:24])
    np.testing.assert_allclose(kw(one_meter(end, p_interval_kwh=energy)), np.delete(P[:24], [7, 15]))
    np.testing.assert_allclose(kw(one_meter(end, p_counter_kwh=energy.cumsum())), P[1:24])


@pytest.mark.parametrize(
    ("name", "good", "bad", "severity"),
    [
        ("Status", "measured", "estimated", "info"),
        ("Quality flag", "A", "S", "info"),
        ("Read type", "Actual", "Estimate", "info"),
        ("status", "No error", "not valid", "info"),
        ("Qualität", None, "Ersatzwert", "info"),
        ("is_estimated", False, True, "info"),
        ("Valid", 1, 0, "info"),
        ("Status", 220, 67, "warning"),
        ("Quality", 1, 0, "warning"),
        ("flag", None, "*", "warning"),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_flagged_rows_are_left_out_and_counted(name, good, bad, severity, suffix, tmp_path):
    flagged = np.arange(72) % 7 == 0
    frame = long().assign(**{name: [bad if flag else good for flag in flagged]})
    WRITERS[suffix](frame, tmp_path / f"a.{suffix}", **{"row_group_size": 1} if suffix == "parquet" else {})
    readings = bind(tmp_path, NET)
    table = readings.select(BUSES)
    (finding,) = readings.findings + table.findings
    assert (finding.code, finding.severity) == ("flagged_readings", severity) and "11 row(s)" in finding.message
    np.testing.assert_allclose(table.p_mw.ravel(), np.where(flagged, np.nan, P / 1e3))
    assert np.array_equal(np.isnan(table.vm_pu).ravel(), flagged)
    assert_sample(frame, good_flags=[good, bad])
    assert_sample(frame, columns={name: None})


@pytest.mark.parametrize("names", [("P status", "Voltage quality"), ("Status", "Status.1"), ("Status", "Status")])
def test_a_flag_speaks_of_its_own_column(names):
    frame = one_meter(TIME[:3], p_kw=1.0, a=["ok", "E", "ok"], vm_v=230.0, b=["ok", "ok", "E"])
    got = read_measurements(frame.rename(columns=dict(zip("ab", names, strict=True)))).to_frame()
    assert (got.p_mw.isna().tolist(), got.vm_v.isna().tolist()) == ([False, True, False], [False, False, True])


def test_flags_in_a_wide_table_and_between_energies():
    table = pd.DataFrame({"M1": 0.25, "M1 status": ["ok", "E"] * 12, "Quality Foods": 0.25}, TIME)
    got = read_measurements({"p_interval_kwh": table}).to_frame()
    assert got.meter.value_counts().to_dict() == {"Quality Foods": 24, "M1": 12}
    np.testing.assert_allclose(got.p_mw, 1e-3)


@pytest.mark.parametrize(
    "ratios", [{"Multiplier": 80, "VT": 2}, {"CT ratio": "200/5", "VT ratio": "0,2 kV : 100 V"}, {"CT": 40, "PT": "2"}]
)
def test_multipliers_are_applied_on_request(ratios):
    secondary = long("meter").assign(p_kw=P / 80, q_kvar=Q / 80, vm_v=U / 2)
    meters = pd.DataFrame({"meter": METERS, "bus": BUSES, **ratios})
    assert_sample(secondary.assign(**ratios), multiply=True)
    assert_sample(secondary, meters=meters, multiply=True)
    assert_sample(secondary.assign(**ratios), meters=meters, multiply=True)
    assert_sample(long("meter"), meters=meters, multiply=False)
    assert_sample(long("meter"), ["column_ignored"], meters=meters)
    assert "multiply=True" in said(long("meter").assign(**ratios))
    assert "'many'" in refused("ambiguous_number", secondary.assign(CT="many"), multiply=True)


def test_an_option_without_its_column_is_a_warning():
    assert all(name in said(long(), multiply=True, good_flags="ok") for name in ("`multiply`", "`good_flags`"))
    refused("bad_option", long(), negative_power_factor="lagging")


@pytest.mark.parametrize(
    ("columns", "meaning"),
    [
        ({"I [A]": np.sign(P) * S * 1e3 / U, "PF": np.sign(Q) * np.abs(P) / S}, "capacitive"),
        ({"Current (A)": np.sign(P) * S * 1e3 / U, "cos φ": np.sign(Q) * np.abs(P) / S}, None),
        ({"i_ka": np.sign(P) * S / U, "Power factor [%]": -100 * np.sign(Q) * np.abs(P) / S}, "inductive"),
        ({"p_kw": P, "PowerFactor": np.sign(Q) * np.abs(P) / S}, None),
        ({"p_interval_kwh": P / 4, "13.7.0": np.sign(Q) * np.abs(P) / S}, "capacitive"),
    ],
)
def test_powers_from_a_signed_power_factor(columns, meaning, tmp_path):
    frame = long().drop(columns=["p_kw", "q_kvar"]).assign(**columns)
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path):
        assert_sample(source, ["derived_power"], negative_power_factor=meaning)
    assert ("warning" in said(frame, negative_power_factor=meaning)) == (meaning is None)


@pytest.mark.parametrize(
    "columns",
    [
        {"I [A]": S * 1e3 / U, "PF": P / S},
        {"S [VA]": S * 1e3, "PF": P / S},
        {"p_kw": P, "Apparent power [kVA]": S},
        {"p_interval_kwh": P / 4, "s_interval_kvah": S / 4},
        {"p_kw": P, "PF": P / S},
        {"vm_v": U * 3**0.5, "I [A]": S * 1e3 / U / 3, "PF": P / S},
    ],
)
def test_reactive_power_of_unknown_direction_counts_as_inductive(columns):
    frame = long().drop(columns=["p_kw", "q_kvar"]).assign(**columns)
    table, _ = read(frame)
    np.testing.assert_allclose([table.p_mw, table.q_mvar], [P_KW / 1e3, np.abs(Q_KVAR) / 1e3])
    assert "warning [derived_power]" in said(frame) and "counts as inductive" in said(frame)


def test_currents_by_phase_with_one_power_factor():
    columns = {f"U L{n} [V]": 230.0 for n in (1, 2, 3)} | {f"I L{n} [A]": 10.0 * n for n in (1, 2, 3)}
    table, _ = read(one_meter(TIME[:2], **columns, PF=[0.8, 0.0]))
    np.testing.assert_allclose(1e3 * table.p_mw, [[1.84, 3.68, 5.52], [0, 0, 0]])
    assert "current went unused" in refused("no_readings", one_meter(TIME[:2], **columns))
    unitless = one_meter(TIME, vm_v=230.0, PF=1.0, **{f"Current {phase}": 5.0 for phase in "ABC"})
    assert "'Current A'" in refused("no_readings", unitless)


@pytest.mark.parametrize("suffix", [None, *WRITERS])
def test_times_across_the_header(suffix, tmp_path):
    def saved(name, table):
        if suffix is None:
            return table
        WRITERS[suffix](table.rename(columns=str) if suffix == "parquet" else table, tmp_path / f"{name}.{suffix}")
        return tmp_path / f"{name}.{suffix}"

    rows = long("meter").melt(["time", "meter"]).pivot(index=["meter", "variable"], columns="time", values="value")
    assert_sample(saved("rows", rows.reset_index()))
    unnamed = saved("unnamed", rows.reset_index().rename(columns={"variable": "Größe"}))
    assert "'variable'" in refused("missing_unit", unnamed)
    for by in ("bus", "meter"):
        assert_sample({name: saved(name, table.T) for name, table in wide(by).items()})
    assert_sample({meter: saved(meter, rows.loc[meter].rename_axis(None)) for meter in METERS})


@pytest.mark.parametrize("name", ["Settlement Date", "Ablesedatum", "TradingDay"])
def test_a_date_under_another_name(name, tmp_path):
    frame = long().assign(**{name: lambda f: f.time.dt.date, "time": lambda f: f.time.dt.strftime("%H:%M")})
    frame.to_csv(tmp_path / "a.csv", index=False)
    assert_sample(tmp_path)
    assert "'Päivä'" in refused("missing_column", frame.rename(columns={name: "Päivä"}))
    assert "1970" in said(frame.drop(columns=name))


@pytest.mark.parametrize("spelling", ["%y%m%d%H%M", "%y%m%d%H%M%S", "%y%m%d%H%M%SW"])
@pytest.mark.parametrize("year", [2012, 2020, 2025])
def test_short_dates_in_digits_are_no_unix_times(spelling, year):
    time = pd.date_range(f"{year}-01-05 22:00", periods=24, freq="15min")
    assert_sample(long(time=time.strftime(spelling)), time=time)


@pytest.mark.parametrize(("name", "minutes"), [("Hour", 60), ("Settlement Period", 30), ("Interval", 15)])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("day", ["2024-03-30", "2024-06-14", "2024-10-26"])
def test_numbered_periods(name, minutes, first, day, tmp_path):
    edges = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta("3D"), freq=f"{minutes}min", tz="Europe/London")
    frame = pd.DataFrame({"meter": "007", "Settlement Date": edges[:-1].date, "p_kw": np.arange(len(edges) - 1.0)})
    frame[name] = frame.groupby("Settlement Date").cumcount() + first
    frame.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet", row_group_size=100, index=False)
    days = frame.pivot(index=["meter", "Settlement Date"], columns=name, values="p_kw").reset_index()
    for source in (frame, tmp_path, {"p_kw": days}):
        got = read_measurements(source, timezone="Europe/London").to_frame()
        assert got.time.tolist() == edges[first:][: len(frame)].tolist()
        np.testing.assert_allclose(1e3 * got.p_mw, frame.p_kw)
    assert ("timezone=" in said(frame)) == ("10" in day)


@pytest.mark.parametrize("day", ["2025-03-09", "2025-11-02"])
def test_hours_that_are_numbered_by_the_clock(day):
    starts = pd.date_range(day, periods=48, freq="1h", tz="America/New_York")
    frame = pd.DataFrame({"meter": "007", "date": starts.date, "Hour ending": starts.hour + 1, "p_kw": P[:48]})
    got = read_measurements(frame, timezone="America/New_York").to_frame()
    assert got.time.tolist() == starts.shift(1).tolist()


def test_periods_of_unclear_length_are_asked_for():
    frame = pd.DataFrame({"meter": "007", "date": "2024-03-14", "Period": [1, 2, 3], "p_kw": 1.0})
    assert "period_30min" in refused("unreadable_time", frame)
    got = read_measurements(frame, columns={"Period": "period_30min"}).to_frame()
    assert got.time.tolist() == pd.date_range("2024-03-14 00:30", periods=3, freq="30min").tolist()


SPACED = {
    "quoted": field().to_csv(sep=" ", index=False),
    "bare": long().to_csv(sep="\t", index=False).replace("\t", " "),
    "date and time": "# date " + field().to_csv(sep="\t", index=False, decimal=",").replace("\t", " "),
    "aligned": "Export of 15 March\n\n" + field().to_string(index=False),
    "aligned with wide names": field().rename(columns={"Bus": "Bus number"}).to_string(index=False, col_space=14),
}


@pytest.mark.parametrize("form", SPACED)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_text_parted_by_spaces(form, encoding, tmp_path):
    (tmp_path / "a.txt").write_text(SPACED[form], encoding, newline="\r\n")
    assert_sample(tmp_path)


def test_two_spaces_enclose_an_empty_cell(tmp_path):
    frame = long().assign(q_kvar=np.where(np.arange(72) % 3, Q, np.nan))
    frame.to_csv(tmp_path / "a.txt", sep=" ", index=False)
    pd.testing.assert_frame_equal(read_measurements(tmp_path).to_frame(), read_measurements(frame).to_frame())


def test_ids_that_differ_only_in_letter_case():
    frame = long("meter")
    parts = [frame[:45], frame[30:].assign(meter=frame.meter.str.upper())]
    assert assert_sample(parts, ["matched_loosely"]).meter == METERS
    assert_sample([part.assign(bus=np.resize(BUSES, len(part))) for part in parts], ["matched_loosely"])
    apart = frame.replace({"meter": dict(zip(METERS, ("ab", "AB", "Ab"), strict=True))})
    assert read(apart, meters=dict.fromkeys(("ab", "AB", "Ab"), 3))[0].meter == ("AB", "Ab", "ab")


def test_the_preview_tells_the_use_of_each_column():
    frame = one_meter(TIME, **{"1.8.1 [kWh]": np.arange(24.0), "U L2 [V]": 230.0, "Umax [V]": 240.0})
    lines = [" ".join(line.split()) for line in preview(read_measurements(frame)).splitlines()]
    assert "1.8.1 [kWh] active power, from a counter, in kWh, import, tariff 1" in lines
    assert {"U L2 [V] voltage, in V, phase b", "Umax [V] not read", "2024-03-14 22:15:00 007 0.004"} <= set(lines)
