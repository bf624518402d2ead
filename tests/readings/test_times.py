"""Spellings of time, daylight saving, wandering stamps, and energies, whose power depends on the stamps."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from readings_sample import P_KW, TIME, assert_sample, long, read, refused, wide

from pandapower_impid.readings import read_measurements

SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S.000",
    "%d.%m.%Y %H:%M",
    "%d.%m.%y, %H:%M Uhr",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%Y %I:%M %p",
    "%Y/%m/%d %H:%M",
    "%d %b %Y %H:%M",
    "%a, %B %d, %Y %H:%M",
    "%d-%b-%y %H:%M",
    "%Y%m%d%H%M",
    "%Y%m%dT%H%M%S",
    "%Y%m%d %H%M",
    "%y-%m-%d %H:%M",
    "%d-%m-%y %H:%M",
    "%d.%m.%Y %H.%M",
    "%d-%b-%y %I.%M.%S %p",
    "%Y-%m-%d-%H.%M.%S.%f",
    "%Y-%m-%d_%H-%M-%S",
    "%d%b%Y:%H:%M:%S",
    "%H:%M %d/%m/%Y",
    "%a %b %d %H:%M:%S %Y",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling):
    assert_sample(long(time=TIME.strftime(spelling)))


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "wide"])
@pytest.mark.parametrize(
    "parts",
    [
        {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Minute": "%M"},
        {"Tag": "%d", "Monat": "%m", "Jahr": "%y", "Stunde": "%H", "Min": "%M", "Sekunde": "%S"},
        {"Year": "%Y", "Month": "%b", "Day of month": "%d", "Time": "%H:%M"},
        {"Année": "%Y", "Mois": "%m", "Jour": "%d", "Heure": "%H", "Minute": "%M"},
        {"Date": "%d.%m.%Y", "Hour": "%H", "Minute": "%M"},
        {"Year": "%Y", "Month": "%m", "Date": "%Y-%m-%d", "Time": "%H:%M", "Minute": "%M"},
        {"Year": "%Y", "Month": "%m", "Day": "%a", "Timestamp": "%Y-%m-%d %H:%M"},
    ],
)
def test_a_time_in_several_columns(parts, form, tmp_path):
    def parted(frame):
        texts = pd.DataFrame({name: frame.time.dt.strftime(spelling) for name, spelling in parts.items()})
        cells = texts.apply(lambda column: column.astype(int) if column.str.isdecimal().all() else column)
        return cells.join(frame.drop(columns="time"))

    source = parted(long())
    if form == "wide":
        source = {name: parted(table.reset_index(names="time")) for name, table in wide().items()}
    elif form != "frame":
        getattr(source, f"to_{form}")(source := tmp_path / f"readings.{form}", index=False)
    assert_sample(source)


def test_parted_dates_with_numbered_hours_and_with_a_day_a_row():
    date, hours = (
        {"year": 2024, "month": 2, "day": 29, "meter": "007"},
        pd.date_range("2024-02-29", periods=24, freq="h"),
    )
    by_hour = pd.DataFrame(date | {"hour": range(24), "p_kw": P_KW[:, 0]})
    by_day = {"p_kw": pd.DataFrame([date | dict(zip(hours.strftime("%H:%M"), P_KW[:, 0], strict=True))])}
    for table, _ in map(read, (by_hour, by_day)):
        assert table.time.tolist() == hours.tolist()
        np.testing.assert_allclose(table.p_mw[:, 0], P_KW[:, 0] / 1e3)


@pytest.mark.parametrize("fault", [{"month": 13}, {"day": np.nan}, {"year": np.nan}, {"minute": np.nan}, {"hour": 25}])
def test_a_parted_time_that_is_none_is_named_with_all_its_cells(fault):
    frame = long()
    frame = frame.assign(
        **{part: 1.0 * getattr(frame.time.dt, part) for part in ("year", "month", "day", "hour", "minute")}
    )
    frame.loc[5, list(fault)] = list(fault.values())
    (finding,) = read_measurements(frame.drop(columns="time")).findings
    assert "left out 1 row(s)" in finding.message and "row 5 of 'year month day hour minute'" in finding.message


def test_numbers_that_are_times():
    assert_sample(long(time=(TIME - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)))
    for per_second in (1, 1000):
        assert_sample(long(time=TIME.astype("int64") // 10**9 * per_second), time=TIME.tz_localize("UTC"))


@pytest.mark.parametrize(
    "steps", [pd.Index(np.arange(24) ** 2), pd.Index(np.arange(24) / 4), pd.RangeIndex(40000, 40024)]
)
def test_steps_stay_numbers(steps):
    assert assert_sample(long(time=steps), time=steps).time.dtype == steps.dtype
    assert_sample(long(time=steps.astype(str)), time=steps)


@pytest.mark.parametrize("dash", ["-", " - "])
def test_an_interval_is_known_by_its_start(dash):
    assert_sample(long(time=TIME.strftime(f"%d.%m.%Y %H:%M{dash}") + TIME.shift(1).strftime("%H:%M")))


def test_date_and_time_apart_with_midnight_as_24():
    frame = long()
    dates, clock = (frame.time - pd.Timedelta("1s")).dt.strftime("%d.%m.%Y"), frame.time.dt.strftime("%H:%M")
    assert_sample(frame.assign(Datum=dates, time=clock.replace("00:00", "24:00")))
    assert_sample(frame.assign(date=frame.time.dt.normalize(), time=frame.time.dt.time))
    assert_sample(frame.assign(date=frame.time.dt.date, time=frame.time - frame.time.dt.normalize()))
    assert_sample(frame.assign(date=frame.time.dt.date))
    assert_sample(frame.assign(date=(frame.time - pd.Timestamp("1899-12-30")).dt.days, time=clock))
    assert_sample(frame.rename(columns={"time": "date"}).assign(hour=frame.time.dt.hour))


def test_day_and_month_are_not_guessed():
    time = pd.date_range("2024-02-01 22:00", periods=24, freq="15min")
    assert "dayfirst" in refused("ambiguous_date", long(time=time.strftime("%d/%m/%Y %H:%M")))
    assert_sample(long(time=time.strftime("%d/%m/%Y %H:%M")), time=time, dayfirst=True)
    assert_sample(long(time=time.strftime("%m/%d/%Y %H:%M")), time=time, dayfirst=False)
    assert_sample(long(time=time.strftime("%d.%m.%Y %H:%M")), time=time)


@pytest.mark.parametrize("bad", ["31.02.2024 10:00", "14.03.2024 25:00", "soon", "", "14.03.9999 10:00"])
def test_an_unreadable_time_costs_its_row(bad):
    frame = long(time=TIME.strftime("%d.%m.%Y %H:%M"))
    assert_sample(pd.concat([frame, frame[:1].assign(time=bad)]), ["unreadable_rows"])
    refused("unreadable_time", frame.assign(time=bad))


def across(day):
    return pd.date_range(day, periods=24, freq="15min", tz="Europe/Berlin")


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_daylight_saving(day):
    time = across(day)
    local = long(time=time.tz_localize(None))
    for frame in (local, local[::-1], local.sort_values("bus", kind="stable")):
        assert str(assert_sample(frame, time=time, timezone="Europe/Berlin").time.tz) == "Europe/Berlin"
    for spelled in (time, time.astype(str), time.strftime("%d.%m.%Y %H:%M %Z")):
        assert_sample(long(time=spelled), time=time)
    assert_sample(long(time=time.tz_convert(None)).rename(columns={"time": "Time (UTC)"}), time=time)


@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/Berlin"}])
def test_the_repeated_hour_is_left_out_where_its_order_is_unknown(options):
    table, codes = read(long(time=across("2024-10-27").tz_localize(None)).sample(frac=1, random_state=0), **options)
    assert codes == {"clock_change"}
    np.testing.assert_allclose(table.p_mw, np.delete(P_KW, range(8, 16), axis=0) / 1e3)


def test_clocks_that_ignore_daylight_saving():
    time = pd.date_range("2024-03-31", periods=24, freq="15min")
    assert read(long(time=time), timezone="Europe/Berlin")[1] == {"clock_change"}
    assert_sample(long(time=time), time=across("2024-03-31"), timezone="UTC+01:00")


def test_kinds_of_time_do_not_mix():
    parts = [long()[:30], long(time=TIME.tz_localize("Europe/Rome").tz_convert("UTC"))[30:]]
    refused("mixed_times", parts)
    assert_sample(parts, time=TIME.tz_localize("Europe/Rome"), timezone="Europe/Rome")


@pytest.mark.parametrize(("step", "low", "high"), [("15min", -9, 9), ("15min", 0, 14), ("1min", -4, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_stamps_seconds_apart_are_one_snapshot(step, low, high, seed):
    time = pd.date_range("2024-03-14", periods=24, freq=step)
    frame = long(time=time)
    frame["time"] += pd.to_timedelta(np.random.default_rng(seed).uniform(low, high, 72), "s")
    assert_sample(frame, time=time)


def test_fast_readings_stay_apart():
    time = pd.date_range("2024-03-14", periods=24, freq="2s")
    assert_sample(long(time=time), time=time)


def test_a_fast_recorder_does_not_chain_snapshots():
    fast = pd.DataFrame({"time": pd.date_range(TIME[0], TIME[-1], freq="10s"), "bus": 5, "vm_v": 231.0})
    frame = long()
    frame["time"] += pd.to_timedelta([-2, 1, 3] * 24, "s")
    table, codes = read([frame, fast])
    assert codes == {"timing"} and (table.vm_pu[1:-1, 1] > 0).all()
    assert np.nanmean(table.p_mw[:, [0, 2, 3]], 0) == pytest.approx(P_KW.mean(0) / 1e3, abs=1e-4)


def test_a_meter_of_another_period_is_named():
    frame = long()
    frame.loc[frame.bus == 10, "time"] += pd.Timedelta("2D")
    assert "unaligned_times" in read(frame)[1]


def energies(**columns):
    return long().drop(columns="p_kw").assign(**{name: values.ravel() for name, values in columns.items()})


IMPORT, EXPORT = np.maximum(P_KW, 0) / 4, np.maximum(-P_KW, 0) / 4


@pytest.mark.parametrize(
    ("columns", "codes"),
    [
        ({"p_interval_kwh": P_KW / 4}, []),
        ({"Energy [Wh]": P_KW * 250}, ["energy_form"]),
        ({"1-1:1.29.0 kWh": IMPORT, "1-1:2.29.0 kWh": EXPORT}, []),
        ({"A+ [kWh]": IMPORT, "A- [kWh]": -EXPORT}, ["energy_form"]),
        ({"Bezug [kW]": np.where(P_KW > 0, P_KW, np.nan), "Einspeisung [kW]": np.where(P_KW > 0, np.nan, -P_KW)}, []),
        ({"P [kW]": P_KW, "Counter [kWh]": np.ones((24, 3))}, ["column_ignored"]),
    ],
)
def test_interval_energy_keeps_its_stamp(columns, codes):
    assert_sample(energies(**columns), codes)


@pytest.mark.parametrize(
    "columns",
    [
        {"import_kwh": 5000 + IMPORT.cumsum(0), "export_kwh": EXPORT.cumsum(0)},
        {"1.8.1 [kWh]": 0.3 * IMPORT.cumsum(0), "1.8.2 [kWh]": 0.7 * IMPORT.cumsum(0), "2.8.0 [kWh]": EXPORT.cumsum(0)},
        {"1.8.0 [kWh]": IMPORT.cumsum(0), "1.8.1 [kWh]": IMPORT.cumsum(0), "2.8.0 [kWh]": EXPORT.cumsum(0)},
        {"p_counter_kwh": 100 + P_KW.cumsum(0) / 4},
    ],
)
def test_counters_give_power_at_the_later_stamp(columns):
    table, codes = read(energies(**columns))
    assert codes <= {"energy_form"}
    assert np.isnan(table.p_mw[0]).all()
    np.testing.assert_allclose(table.p_mw[1:], P_KW[1:] / 1e3, atol=1e-12)


def test_counters_give_no_power_over_gaps_resets_or_glitches():
    counter = 9000 + np.arange(24.0)
    counter[5], counter[10], counter[15:] = 0, 99999, counter[15:] - 9014
    table, _ = read(pd.DataFrame({"time": TIME, "bus": 3, "1.8.0 kWh": counter}).drop(index=20))
    np.testing.assert_allclose(table.p_mw, 0.004)
    assert len(table.time) >= 12


def test_interval_energy_across_gaps_and_a_change_of_interval():
    time = TIME.delete([5, 6]).append(pd.date_range(TIME[-1], periods=6, freq="1h")[1:])
    table, codes = read(pd.DataFrame({"time": time, "bus": 3, "p_interval_kwh": [0.25] * 22 + [1.0] * 5}))
    assert (len(table.time), codes) == (26, set())
    np.testing.assert_allclose(table.p_mw, 0.001)


def test_energy_needs_its_form_and_its_interval():
    refused("ambiguous_energy", pd.DataFrame({"time": TIME[:3], "bus": 3, "kWh": [1.0, 2.0, 3.0]}))
    refused("unreadable_time", pd.DataFrame({"time": [0, 1, 2], "bus": 3, "p_interval_kwh": [1.0, 2.0, 3.0]}))


@pytest.mark.parametrize("zone", ["+01:00[Europe/Berlin]", " +0100 CET", " (CET)", "+01:00/2024-03-16T00:00+01:00"])
def test_spellings_of_a_zone(zone):
    assert_sample(long(time=TIME.strftime("%Y-%m-%dT%H:%M") + zone), time=TIME.tz_localize("Etc/GMT-1"))


@pytest.mark.parametrize("spelling", ["%H.%M", "%H%M", "%H%M%S"])
@pytest.mark.parametrize("kind", [str, float])
def test_a_time_of_day_in_digits_is_no_decimal_number(spelling, kind):
    time = long().time.dt
    apart = {"End date": time.strftime("%d.%m.%Y"), "End time": time.strftime(spelling).astype(kind)}
    assert_sample(long().drop(columns="time").assign(**apart))


@pytest.mark.parametrize("counters", [1, 30])
def test_counters_and_intervals_under_one_heading(counters):
    drawn = np.abs(P_KW[:, 0])
    meters = {f"counter {i}": 5000 + np.cumsum(drawn / 4) for i in range(counters)} | {"interval": drawn / 4}
    got = read_measurements({"kWh": pd.DataFrame(meters, TIME)}).to_frame().pivot(index="time", columns="meter")
    np.testing.assert_allclose(got.p_mw[1:], np.tile(drawn[1:, None] / 1e3, counters + 1))


def test_a_counter_that_runs_both_ways_is_not_taken_for_intervals():
    balance = pd.DataFrame(5000 + np.cumsum(P_KW - 3.5, axis=0) / 4, TIME, [3, 10, 42])
    refused("ambiguous_energy", {"kWh": balance})
    np.testing.assert_allclose(read({"p_counter_kwh": balance})[0].p_mw, (P_KW[1:] - 3.5) / 1e3)


@pytest.mark.parametrize("midnight", [timedelta(days=1), datetime(1900, 1, 1), date(1900, 1, 1)])
def test_24_00_as_spreadsheets_give_it(midnight):
    stamps = long().time
    times = [midnight if time == time.min else time for time in stamps.dt.time]
    assert_sample(long().assign(date=(stamps - pd.Timedelta("1s")).dt.date, time=times))


def test_a_date_beside_times_with_a_dummy_date_or_unix_times():
    stamps = long().time
    day = stamps.dt.normalize()
    assert_sample(long().assign(date=day, time=pd.Timestamp("1900-01-01") + (stamps - day)))
    assert_sample(long().assign(date=day, time=stamps.astype("int64") // 10**9), time=TIME.tz_localize("UTC"))
