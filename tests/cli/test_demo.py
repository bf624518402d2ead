import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import exact_runpp
from pandapower.networks import ieee_european_lv_asymmetric

from pandapower_impid.cli import main
from pandapower_impid.core.kernels.ahead import compile_sampler
from pandapower_impid.core.kernels.monte_carlo import particle_filter, sample
from pandapower_impid.demo import hide_types, ieee_feeder


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_the_reduced_feeder_has_the_voltages_of_the_full_one():
    net, full = ieee_feeder(), ieee_european_lv_asymmetric()
    assert (len(net.bus), len(net.line), len(net.load)) == (117, 116, 55)
    assert net.load.phase.value_counts().to_dict() == {"a": 21, "b": 19, "c": 15}
    assert set(net.std_types["line"]) == set(net.line.std_type)

    exact_runpp(full)
    full_vm = full.res_bus.vm_pu.set_axis(full.bus.name)
    net.ext_grid["vm_pu"] = full.res_bus.vm_pu[full.trafo.lv_bus[0]]
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(net.res_bus.vm_pu, full_vm[net.bus.name], rtol=0, atol=1e-7)
    pp.runpp_3ph(net, numba=False)
    np.testing.assert_allclose(net.res_bus_3ph.vm_b_pu, net.res_bus.vm_pu, rtol=0, atol=1e-6)


def test_routes_run_from_bus_to_bus_and_have_the_lines_length():
    net = ieee_feeder()
    point = net.bus.geo.map(lambda geo: json.loads(geo)["coordinates"])
    for line in net.line.itertuples():
        route = np.array(json.loads(line.geo)["coordinates"])
        np.testing.assert_allclose(route[[0, -1]], [point[line.from_bus], point[line.to_bus]], rtol=0, atol=1e-3)
        np.testing.assert_allclose(np.hypot(*np.diff(route, axis=0).T).sum(), line.length_km * 1e3, 0.02, 0.1)


def test_hiding_leaves_no_trace_of_the_types_and_spares_the_original():
    net = ieee_feeder()
    hidden = hide_types(net)
    assert hidden.line.std_type.isna().all() and net.line.std_type.notna().all()
    assert (hidden.line.filter(like="_per_km").nunique() == 1).all()


def test_ampacities_are_like_those_of_pandapowers_cables():
    stock = pd.DataFrame(pp.create_empty_network().std_types["line"]).T.filter(like="NAYY", axis=0)
    types = pd.DataFrame(ieee_feeder().std_types["line"]).T.sort_values("r_ohm_per_km")
    assert types.max_i_ka.is_monotonic_decreasing and 0.08 < types.max_i_ka["2c_16"] < 0.12
    assert stock.max_i_ka["NAYY 4x50 SE"] < types.max_i_ka["4c_70"] < stock.max_i_ka["NAYY 4x120 SE"]


def test_the_demo_ends_with_an_audit_and_spares_an_earlier_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "impid-demo").mkdir()
    assert main(["demo", "--days", "3"]) == 0
    said = capsys.readouterr()
    table = pd.read_csv("impid-demo-2/beside_truth.csv")
    assert table.true_type.tolist() == ieee_feeder().line.std_type.tolist()
    assert table.recorded_type.tolist() == pp.from_json("impid-demo-2/net.json").line.std_type.tolist()
    right, wrong = table.found_type == table.true_type, table.recorded_type != table.true_type
    assert right[table.status == "identified"].mean() >= 0.95 and f"for {right.sum()} of 116 lines" in said.out
    caught = (table.doubted & wrong).sum()
    assert caught >= 5 and table.doubted[~wrong].sum() <= 2 and f"catches {caught} of the 6 wrong" in said.out
    assert set(pd.read_csv("impid-demo-2/readings.csv").phase) == set("abc")
    assert (tmp_path / "impid-demo-2/report.html").is_file()
    assert "fitting and screening the readings, pass 1" in said.err and "weighing the types" in said.err

    # What a first demo compiles ahead is what it then needs; if not, mend the types in core/kernels/ahead.py
    needed = [kernel._cpu.signatures for kernel in (particle_filter, sample)]
    compile_sampler(4)
    assert [kernel._cpu.signatures for kernel in (particle_filter, sample)] == needed
