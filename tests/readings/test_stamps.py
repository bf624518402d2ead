"""What a stamp means: as the user states it, or as the table settles it."""

import pandas as pd
import pytest
from readings_sample import BUSES, METERS, long, refused

from pandapower_impid.readings import read_measurements
from pandapower_impid.readings.series.tidy import tidy


def timings(source, **options):
    read = read_measurements(source, **options)._input
    tracks = read.tracks + [track for file in read.files for track in file.tracks(file.phases.keys(), [])]
    return {track.source.meter or int(track.source.bus): track.timing for track in tidy(tracks, None, [])}


def test_timing_is_unknown_unless_stated():
    assert timings(long().rename(columns={"vm_v": "Mean voltage [V]"}))[3] == {}
    assert timings(long(), voltage_timing="spot", power_timing="end")[3] == {"v": "spot", "p": "end"}


def test_timing_by_meter_or_bus_survives_parquet(tmp_path):
    long("meter").to_parquet(tmp_path / "a.parquet")
    meters = dict(zip(METERS, BUSES, strict=True))
    found = timings(tmp_path / "a.parquet", meters=meters, voltage_timing={"007": "spot", 10: "end"})
    assert [found[meter] for meter in METERS] == [{"v": "spot"}, {"v": "end"}, {}]


def test_the_table_settles_timing_unless_the_user_does():
    frame = long().drop(columns="p_kw").assign(p_counter_kwh=range(72))
    assert timings(frame)[3] == {"p": "end"}
    assert timings(frame, power_timing="start")[3] == {"p": "start"}
    bounded = long().rename(columns={"time": "From"}).assign(To=lambda f: f.From + pd.Timedelta("15min"))
    assert timings(bounded, voltage_timing="spot")[3] == {"p": "start", "v": "spot"}


@pytest.mark.parametrize("timing", ["mean", {3: "mean"}, {4: "spot"}, ["spot"], {None: "spot"}])
def test_unusable_timing_is_refused(timing):
    assert "power_timing" in refused("bad_option", long(), power_timing=timing)
