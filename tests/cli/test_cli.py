import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import LIBRARY, estimate, hidden
from towns import assert_same, readings, town

import pandapower_impid as impid
from pandapower_impid.cli import estimate as command
from pandapower_impid.cli import main
from pandapower_impid.cli.netfile import read_net
from pandapower_impid.cli.wording import with_options
from pandapower_impid.core.solve import solve
from pandapower_impid.execution import parts as execution

QUICK = ["--no-validation", "--solutions", "0"]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Three feeders. Line 3 has the wrong record, and a name that looks like a formula."""
    folder, net = tmp_path_factory.mktemp("inputs"), town(3)
    readings(net).to_csv(folder / "meas.csv", index=False)
    pp.change_std_type(net, 3, "main 95")
    net.line.loc[3, "name"] = "=SUM(A1)"
    net.load["name"] = [f"house {bus}" for bus in net.load.bus]
    net.line["doubt"] = np.linspace(0.01, 0.02, len(net.line))
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [8 + bus / 1e3, 47]}) for bus in net.bus.index]
    pp.to_json(net, str(folder / "net.json"))
    return [str(folder / "net.json"), str(folder / "meas.csv")]


@pytest.fixture(scope="module")
def expected(inputs):
    return estimate(pp.from_json(inputs[0]), inputs[1], length_std=0.05)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_estimate_writes_everything_and_replaces_only_on_request(inputs, expected, tmp_path, capsys):
    assert main(["estimate", *inputs, "-o", "out", "--solutions", "2"]) == 0
    said = capsys.readouterr().out
    assert said.startswith("What to do:\n  Correct 1 record of 15") and "15 lines in 3 feeders" in said
    assert "=SUM(A1) (line 3): recorded main 95, likelier service 16" in said.splitlines()[2]
    buses = pd.read_csv("out/buses.csv", index_col="bus")
    np.testing.assert_allclose(buses.r_ohm, expected.buses.r_ohm)
    assert buses.customers.dropna().to_dict() == {bus: f"house {bus}" for bus in town(3).load.bus}
    assert f"weakest customer, house {expected.buses.r_ohm.idxmax()}:" in said
    assert_same(impid.load_result("out"), expected)
    lines = pd.read_csv("out/lines.csv", index_col="line")
    assert lines.std_type.tolist() == town(3).line.std_type.tolist()
    assert lines.name[3] == "'=SUM(A1)"
    audit = pd.read_excel("out/results.xlsx", "audit")
    assert audit[["line", "name", "std_type"]].to_numpy().tolist() == [[3, "=SUM(A1)", "service 16"]]
    stations = pd.read_csv("out/stations.csv", index_col="root_bus")
    assert stations.doubted_records.to_dict() == {0: 1, 10: 0, 20: 0}
    assert stations[["customer_buses", "lines", "identified"]].to_numpy().tolist() == [[3, 5, 5]] * 3
    weakest = expected.buses.groupby("root_bus").r_ohm.idxmax()
    assert stations.weakest_customers.tolist() == [f"house {bus}" for bus in weakest]
    weights = pd.read_csv("out/solution_nets/weights.csv")
    assert weights.weight.sum() == pytest.approx(1)
    for name in ("best_net.json", "calibrated_net.json", f"solution_nets/{weights.file[0]}"):
        net = pp.from_json(f"out/{name}")
        pp.runpp(net, numba=False)
        assert net.line.r_ohm_per_km[3] == pytest.approx(1.91, rel=0.02)
    assert (tmp_path / "out/report.html").is_file() and not (tmp_path / "out" / command.CHECKPOINT).exists()

    assert main(["estimate", *inputs, "-o", "out"]) == 3
    assert "--overwrite" in capsys.readouterr().err
    assert main(["estimate", *inputs, "-o", "out", "--overwrite", *QUICK]) == 0
    assert not (tmp_path / "out/solution_nets").exists() and not (tmp_path / "out/lines.gpkg").exists()


def test_a_table_that_is_too_long_for_a_sheet_is_only_a_csv_file(inputs, monkeypatch, capsys):
    monkeypatch.setattr("pandapower_impid.cli.folder.SHEET_ROWS", 18)
    assert main(["estimate", *inputs, "-o", "out", *QUICK]) == 0
    assert "results.xlsx lacks the table buses" in capsys.readouterr().err
    assert {"lines", "buses"} & set(pd.read_excel("out/results.xlsx", None)) == {"lines"}
    assert len(pd.read_csv("out/buses.csv")) == 18


def test_options_reach_the_library(inputs):
    net, meas = pp.from_json(inputs[0]), pd.read_csv(inputs[1]).drop(columns="q_mvar")
    export = meas.assign(bus="m" + meas.bus.astype(str), p_mw=meas.p_mw * 1e3)
    export.rename(columns={"bus": "Wer", "p_mw": "P"}).to_csv("export.csv", index=False)
    pd.DataFrame({"meter": export.bus, "bus": meas.bus}).drop_duplicates().to_csv("meters.csv", index=False)
    options = [
        *("--column", "P=p_kw", "--column", "Wer=meter", "--meters", "meters.csv", "--library", *LIBRARY[1:]),
        *("--line", "0", "main 240", "--length-std", "doubt", "--temperature", "25", "--power-factor", "0.9"),
        *("--set", "use_records=false", "--seed", "7", "--device", "cpu", "--strict"),
    ]
    assert main(["estimate", inputs[0], "export.csv", "-o", "out", *QUICK, *options]) == 4
    direct = estimate(
        net,
        impid.read_measurements("export.csv", columns={"P": "p_kw", "Wer": "meter"}, meters="meters.csv"),
        library=dict.fromkeys(net.line.index, LIBRARY[1:]) | {0: "main 240"},
        method=impid.Posterior(use_records=False),
        length_std=net.line.doubt,
        temperature_c=25.0,
        power_factor=0.9,
        seed=7,
    )
    assert_same(impid.load_result("out"), direct)
    assert "assumed_power_factor" in pd.read_csv("out/findings.csv").code.tolist()


def test_a_reversed_meter_is_repaired_unless_that_is_turned_off(inputs):
    meas = pd.read_csv(inputs[1]).query("bus < 10")
    meas.loc[meas.bus == 4, ["p_mw", "q_mvar"]] *= -1
    meas.to_csv("reversed.csv", index=False)
    right = []
    for options in ([], ["--no-repair"]):
        main(["estimate", inputs[0], "reversed.csv", "-o", "out", "--overwrite", *QUICK, *options])
        assert "power_sign" in pd.read_csv("out/findings.csv").code.tolist()
        right.append(pd.read_csv("out/lines.csv").std_type[:5].tolist() == town(3).line.std_type[:5].tolist())
    assert right == [True, False]


def test_a_geopackage_for_a_stated_crs(inputs):
    geopandas = pytest.importorskip("geopandas")
    assert main(["estimate", *inputs, "-o", "out", "--crs", "nowhere"]) == 3
    assert main(["estimate", *inputs, "-o", "out", "--crs", "EPSG:4326", *QUICK]) == 0
    layer = geopandas.read_file("out/lines.gpkg", layer="lines")
    assert (layer.crs.to_epsg(), len(layer), layer.std_type[3]) == (4326, 15, "service 16")


def test_a_net_that_states_its_crs_gets_a_geopackage_if_it_can_be_drawn(inputs, capsys):
    pytest.importorskip("geopandas")
    net = pp.from_json(inputs[0])
    net["crs"] = "EPSG:4326"
    pp.to_json(net, "net.json")
    assert main(["estimate", "net.json", inputs[1], "-o", "out", *QUICK]) == 0
    assert "lines.gpkg" in os.listdir("out")
    net.bus["geo"] = None
    pp.to_json(net, "net.json")
    assert main(["estimate", "net.json", inputs[1], "-o", "out", "--overwrite", *QUICK]) == 0
    assert "lines.gpkg" not in os.listdir("out") and "no lines.gpkg: The net has no coord" in capsys.readouterr().err


def test_a_failing_feeder_gives_exit_code_4_and_the_other_results(inputs, capsys):
    net = pp.from_json(inputs[0])
    net.line.loc[7, "length_km"] = 0
    pp.to_json(net, "net.json")
    assert main(["estimate", "net.json", inputs[1], "-o", "out", *QUICK]) == 4
    assert (pd.read_csv("out/lines.csv").status == "skipped").tolist() == [False] * 5 + [True] * 5 + [False] * 5
    worst = pd.read_csv("out/stations.csv").iloc[0]
    assert worst[["root_bus", "verdict", "skipped", "findings"]].tolist() == [10, "unreliable", 5, "bad_length"]
    assert "no length for line 7" in capsys.readouterr().err
    pp.runpp(pp.from_json("out/best_net.json"), numba=False)


def test_a_killed_run_resumes_and_refuses_other_options(inputs, expected, tmp_path, monkeypatch, capsys):
    arguments = ["estimate", *inputs, "-o", "out", *QUICK]
    stalls_after_two = (
        "import sys, time; from pandapower_impid import cli; from pandapower_impid.execution import parts as e; "
        "solve = e.solve; e.solve = lambda job: time.sleep(600) if job.feeder.root_bus == 20 else solve(job); "
        "cli.main(sys.argv[1:])"
    )
    with subprocess.Popen([sys.executable, "-c", stalls_after_two, *arguments]) as run:
        while run.poll() is None and not (tmp_path / "out" / command.CHECKPOINT / "feeder-10.npz").exists():
            time.sleep(0.05)
        run.kill()
    assert os.listdir("out") == [command.CHECKPOINT]

    assert main([*arguments, "--seed", "1"]) == 3
    assert "differs from this one in: seed." in capsys.readouterr().err
    solved = []
    monkeypatch.setattr(execution, "solve", lambda job: solved.append(job.feeder.root_bus) or solve(job))
    assert main(arguments) == 0
    assert solved == [20]
    assert_same(impid.load_result("out"), expected)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_paused_run_keeps_others_out_of_its_folder(inputs, expected, tmp_path, capsys):
    pauses_first = (
        "import os, signal, sys; from pandapower_impid import cli; from pandapower_impid.execution import parts as e; "
        "solve = e.solve; "
        "e.solve = lambda job: (job.feeder.root_bus or os.kill(os.getpid(), signal.SIGSTOP), solve(job))[1]; "
        "sys.exit(cli.main(sys.argv[1:]))"
    )
    readings(town(3), seed=5).to_csv("other.csv", index=False)
    with subprocess.Popen([sys.executable, "-c", pauses_first, "estimate", *inputs, "-o", "out", *QUICK]) as run:
        try:
            assert os.WIFSTOPPED(os.waitpid(run.pid, os.WUNTRACED)[1])
            (tmp_path / "out" / command.CHECKPOINT / ".impid-partial-live").mkdir()
            before = sorted((tmp_path / "out").rglob("*"))
            for options in ([], ["--restart", "--overwrite"]):
                assert main(["estimate", inputs[0], "other.csv", "-o", "out", *QUICK, *options]) == 3
                assert "folder_in_use" in capsys.readouterr().err
            with pytest.raises(impid.ImpidError, match="folder_in_use"):
                estimate(town(3), "other.csv", checkpoint=tmp_path / "out" / command.CHECKPOINT)
            assert sorted((tmp_path / "out").rglob("*")) == before
        finally:
            run.send_signal(signal.SIGCONT)
    assert run.returncode == 0
    assert_same(impid.load_result("out"), expected)


def test_a_failing_validation_costs_only_its_section(inputs, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("pandapower_impid.report.sections.validation", lambda *_: {}["max_i_ka"])
    assert main(["estimate", *inputs, "-o", "out", "--solutions", "0"]) == 0
    assert "no validation" in capsys.readouterr().err
    assert (tmp_path / "out/report.html").is_file()


@pytest.mark.parametrize(("fault", "code"), [(KeyboardInterrupt, 130), (ZeroDivisionError, 1)])
def test_a_fault_while_writing_keeps_the_work_and_shows_no_result(inputs, monkeypatch, capsys, fault, code):
    def report(*_, **__):
        raise fault

    monkeypatch.setattr(impid.Result, "report", report)
    assert main(["estimate", *inputs, "-o", "out", *QUICK]) == code
    assert "finished so far: 3" in capsys.readouterr().err
    assert os.listdir("out") == [command.CHECKPOINT]
    with pytest.raises(impid.ImpidError, match=r"no_result.*has not finished"):
        impid.load_result("out")
    assert main(["estimate", *inputs, "-o", "out", "--seed", "1", "--restart", *QUICK]) == code


def test_jobs_give_the_serial_result(inputs, expected, monkeypatch):
    monkeypatch.delattr(execution, "solve")
    assert main(["estimate", *inputs, "-o", "out", "--jobs", "1", *QUICK]) == 0
    assert_same(impid.load_result("out"), expected)


def test_jobs_read_parquet_themselves(inputs, monkeypatch):
    pd.read_csv(inputs[1]).to_parquet("meas.parquet")
    expected = estimate(pp.from_json(inputs[0]), "meas.parquet", length_std=0.05)
    monkeypatch.delattr("pandapower_impid.readings.files.parquet.ParquetTable._open")
    assert main(["estimate", inputs[0], "meas.parquet", "-o", "out", "--jobs", "1", *QUICK]) == 0
    assert_same(impid.load_result("out"), expected)


def test_a_scheduler_gives_the_serial_result(inputs, expected, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.delattr(execution, "solve")
    options = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster:
        assert main(["estimate", *inputs, "-o", "out", "--scheduler", cluster.scheduler_address, *QUICK]) == 0
    assert_same(impid.load_result("out"), expected)


def test_a_scheduler_that_does_not_answer(inputs, monkeypatch, capsys):
    pytest.importorskip("distributed")
    monkeypatch.setattr(command, "CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        assert main(["estimate", *inputs, "-o", "out", "--scheduler", f"127.0.0.1:{ours.getsockname()[1]}"]) == 3
    assert "No Dask scheduler answers" in capsys.readouterr().err


def test_check_takes_wide_tables_and_tells_what_they_determine(inputs, capsys):
    meas = pd.read_csv(inputs[1])
    meas["q_mvar"] = meas.q_mvar.mask(meas.bus // 10 == 1, 0.3 * meas.p_mw)
    names = ("p_mw", "q_mvar", "vm_pu")
    for number, name in enumerate(names):
        meas.pivot(index="time", columns="bus", values=name).to_csv(f"{number}.csv")
    assert main(["check", inputs[0], *(f"{name}={number}.csv" for number, name in enumerate(names)), "-o", "out"]) == 0
    assert "constant power factor" in capsys.readouterr().out
    reasons = pd.read_csv("out/lines.csv").reason.fillna("")
    assert reasons.tolist() == [""] * 5 + ["constant power factor"] * 5 + [""] * 5


def test_check_shows_how_the_readings_were_understood(inputs, capsys):
    meas = pd.read_csv(inputs[1])
    export = meas.assign(p_mw=meas.p_mw / 4, q_mvar=meas.q_mvar / 4, CT="20/5", Status="X7", Note="n")
    export.to_csv("export.csv", index=False)
    assert main(["check", inputs[0], "export.csv"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert all(text in said for text in ("p_mw active power, in MW", "Note not read", "first rows", "--no-multiply"))
    stated = ["--multiply", "--good-flag", "x7", "--voltage-timing", f"{meas.bus[1]}=spot", "--power-timing", "end"]
    assert main(["check", inputs[0], "export.csv", *stated, "--negative-power-factor", "export"]) == 0
    assert "--no-multiply" not in capsys.readouterr().out
    assert main(["check", inputs[0], "export.csv", "--good-flag", "ok"]) == 3
    assert main(["check", inputs[0], "export.csv", "--power-timing", "nobody=end"]) == 3
    assert "--power-timing has the key 'nobody'" in capsys.readouterr().err


def test_open_points_writes_a_radial_net_and_its_tables(inputs, capsys):
    net = pp.from_json(inputs[0])
    tie = pp.create_line(net, 2, 12, 0.03, "main 95", name="tie")
    net.bus.loc[10, "name"] = "Mill"
    pp.to_json(net, "meshed.json")
    assert main(["open-points", "meshed.json", inputs[1], "-o", "net.json", "--length-std", "0.1"]) == 0
    assert "1 open point" in capsys.readouterr().out
    assert pp.from_json("net.json").line.query("not in_service").index.tolist() == [tie]
    assert pd.read_csv("net_lines.csv").query("open").name.tolist() == ["tie"]
    assert pd.read_csv("net_buses.csv", index_col="customers").root_name["house 14"] == "Mill"
    assert main(["open-points", "meshed.json", inputs[1], "-o", "meshed.json"]) == 3


def test_tree_builds_a_net_from_readings(inputs):
    pd.read_csv(inputs[1]).query("bus < 10").to_csv("one.csv", index=False)
    assert main(["tree", "one.csv", "-o", "net.json", "--root", "nobody"]) == 3
    assert main(["tree", "one.csv", "-o", "net.json", "--root", "0"]) == 0
    net, true = pp.from_json("net.json"), town(3).line[:5]
    assert (net.ext_grid.bus.tolist(), net.load.bus.tolist(), len(net.line)) == ([0], [3, 4, 5], 5)
    r_ohm = [sorted(lines.r_ohm_per_km * lines.length_km) for lines in (net.line, true)]
    np.testing.assert_allclose(*r_ohm, rtol=0.05)


def test_jobs_are_capped_on_windows(monkeypatch):
    monkeypatch.setattr(command.sys, "platform", "linux")
    assert command._allowed(200) == 200
    monkeypatch.setattr(command.sys, "platform", "win32")
    assert (command._allowed(200), command._allowed(8)) == (61, 8)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--library", "main 59"], "Did you mean 'main 95'"),
        (["--line", "99", "main 95"], "unknown_line"),
        (["--line", "main 95"], "--line takes"),
        (["--length-std", "5%"], "is neither"),
        (["--length-std", "5"], "0.05 stands for 5 %"),
        (["--set", "colour=red"], "use_records"),
        (["--method", "polytope", "--set", "kappa=big"], "kappa must be"),
        (["--timezone", "Mars"], "time zone"),
    ],
)
def test_bad_options_are_named_and_leave_nothing(inputs, capsys, options, said):
    assert main(["estimate", *inputs, "-o", "out", *options]) == 3
    assert said in capsys.readouterr().err
    assert not os.listdir()


@pytest.mark.parametrize("options", [[], ["-o", "out", "-j", "0"], ["-o", "out", "--column", "P"], ["-o", ""]])
def test_usage_errors(inputs, options):
    with pytest.raises(SystemExit, match="2"):
        main(["estimate", *inputs, *options])


def test_faults_of_both_inputs_come_in_one_run(capsys):
    assert main(["check", "no.json", "no.csv", "-q"]) == 3
    first, second = capsys.readouterr().err.splitlines()
    assert "no.json" in first and "no.csv" in second


def test_a_remedy_is_told_as_an_option_that_works(inputs, capsys):
    pd.read_csv(inputs[1]).rename(columns={"p_mw": "P"}).to_csv("bare.csv", index=False)
    assert main(["check", inputs[0], "bare.csv"]) == 3
    assert '--column "P=p_kw"' in capsys.readouterr().err
    assert main(["check", inputs[0], "bare.csv", "--column", "P=p_mw"]) == 0
    said = "Use read_measurements(..., dayfirst=True) or dayfirst=False (or columns={'P (x)': None}, decimal=',')."
    assert with_options(said) == 'Use --dayfirst or --no-dayfirst (or --column "P (x)=", --decimal ",").'


@pytest.mark.filterwarnings("ignore:This net is saved in older format")
@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "it is empty"),
        (b"time,bus\n1,2", "NET comes before MEAS"),
        (b'{"_class": "pandapowerNet", "_obj', "not JSON"),
        (b'{"type": "FeatureCollection"}', "not a pandapower net"),
        (b'{"bus": 3}', "bad_net"),
        (b"PK\x03\x04 cut short", "cannot load"),
        (b'{"name":\n"S\xfcd"}', "line 2"),
        (pickle.dumps({"bus": 1}), "is a pickle"),
    ],
)
def test_a_file_that_is_no_net(tmp_path, content, said):
    (tmp_path / "net.json").write_bytes(content)
    with pytest.raises(impid.ImpidError, match=said):
        read_net(tmp_path / "net.json")


@pytest.mark.parametrize("form", ["utf-8-sig", "utf-16", "xlsx"])
def test_nets_as_editors_and_pandapower_save_them(tmp_path, form):
    net, path = hidden(town(1)), tmp_path / f"net.{form}"
    if form == "xlsx":
        pp.to_excel(net, str(path))
    else:
        path.write_text(pp.to_json(net), form, newline="\r\n")
    np.testing.assert_allclose(read_net(path).line.length_km, net.line.length_km, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "column", "value"), [("line", "parallel", "two"), ("bus", "vn_kv", "0,4"), ("load", "bus", None)]
)
def test_a_cell_that_is_no_number_is_named(tmp_path, name, column, value):
    net = town(1)
    net[name][column] = net[name][column].astype(object)
    net[name].loc[2, column] = value
    pp.to_json(net, "net.json")
    with pytest.raises(impid.ImpidError, match=f"net.{name}.{column} must be a number for {name} 2"):
        read_net(tmp_path / "net.json")


def test_numbers_stored_as_text_are_numbers(tmp_path):
    net = town(1)
    net.f_hz, net.line["parallel"], net.std_types["line"]["main 95"]["r_ohm_per_km"] = "50", "2", "0.32"
    pp.to_json(net, "net.json")
    read = read_net(tmp_path / "net.json")
    assert (read.f_hz, read.line.parallel.sum(), read.std_types) == (50, 10, town(1).std_types)


def test_meter_ids_survive_in_a_workbook(tmp_path):
    net = town(1)
    names = ["007", "871687400009123457", None]
    net.load.loc[net.load.index[:3], "name"] = names
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    assert read_net(tmp_path / "net.xlsx").load.name.tolist()[:2] == names[:2]
