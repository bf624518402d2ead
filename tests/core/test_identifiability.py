"""The paper's identifiability conditions, each on a net built to meet it, and against the rank of a brute-force M."""

import numpy as np
import pandapower as pp
import pytest
from nets import LIBRARY, codes, make_net, street
from scipy.linalg import null_space

import pandapower_impid as impid


def readings(net, **options):
    return impid.simulate_measurements(net, **{"snapshots": 40} | options)


def reasons(net, meas, **options):
    return impid.check_identifiability(net, meas, **options).lines.reason


def feeding(net, bus):
    return net.line.index[net.line.to_bus == bus][0]


def test_varied_readings_determine_all_but_chains():
    net = street(6, joints=1)
    found = impid.check_identifiability(net, readings(net))
    chain = [feeding(net, 3), feeding(net, 2)]
    assert found.lines.index.equals(net.line.index)
    assert found.lines.reason[~found.lines.determined].to_dict() == dict.fromkeys(chain, "degree-2 chain")
    assert found.lines.sum_determined.all()
    assert found.lines.chain[chain].tolist() == [chain[0]] * 2
    assert [finding.lines for finding in found.findings] == [tuple(chain)]
    assert f"{len(net.line) - 2} of {len(net.line)} lines" in repr(found)


def test_a_pinned_line_resolves_its_chain():
    net = street(4, joints=1)
    assert reasons(net, readings(net), library={feeding(net, 3): LIBRARY[2]})[feeding(net, 2)] == ""


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"power_factor": 0.95}, "constant power factor"),
        ({"power_factor": 0.95, "power_std": 0.002}, "constant power factor"),
        ({"power_factor": 1.0}, "extreme power factor"),
        ({"snapshots": 1}, "too little excitation"),
    ],
)
def test_poor_data(options, reason):
    net = street(5, joints=1)
    assert reasons(net, readings(net, **options)).value_counts().to_dict() == {reason: 8, "degree-2 chain": 2}


def test_an_assumed_power_factor_is_constant():
    net = street(4)
    assert set(reasons(net, readings(net).drop(columns="q_mvar"))) == {"constant power factor"}


def test_loads_that_move_together_excite_too_little():
    net = street(5)
    meas = readings(net)
    meas[["p_mw", "q_mvar"]] = meas.groupby("time")[["p_mw", "q_mvar"]].transform("mean").where(meas.bus != 0)
    assert set(reasons(net, meas)) == {"too little excitation"}


def test_missing_sensors_and_idle_loads():
    net = street(5)
    meas = readings(net)
    meas.loc[meas.bus == 5, "vm_pu"] = np.nan
    meas.loc[meas.bus == 8, ["p_mw", "q_mvar"]] = 0.0
    found = reasons(net, meas[meas.bus != 0])
    expected = {feeding(net, 1): "no root voltage", feeding(net, 5): "no voltage beyond", feeding(net, 8): "no flow"}
    assert found[found != ""].to_dict() == expected


def test_an_unmetered_load_costs_the_lines_at_its_path():
    net = street(5)
    meas = readings(net)
    found = reasons(net, meas[meas.bus != 5])
    lost = [feeding(net, bus) for bus in (1, 2, 4, 7)]
    assert found[found != ""].to_dict() == dict.fromkeys(lost, "unmetered load") | {
        feeding(net, 5): "no voltage beyond"
    }


def test_gaps_and_rare_events_in_a_long_series():
    net = street(6)
    meas = readings(net, snapshots=None, days=7, gaps=0.05)
    busy = meas.time.isin(meas.time[meas.bus == 5].iloc[[301]])
    meas.loc[(meas.bus == 5) & ~busy, ["p_mw", "q_mvar"]] = 0.0
    meas.loc[(meas.bus == 8) & (meas.time < meas.time.quantile(0.99)), "vm_pu"] = np.nan
    found = reasons(net, meas)
    assert found[found != ""].to_dict() == {feeding(net, 5): "constant power factor"}


def test_one_phase_cannot_separate_the_sequences():
    net = street(9)
    found = reasons(net, readings(net, unbalanced=True))
    assert set(found[net.line.to_bus.isin(net.load.bus)]) == {"single phase"}
    assert found[feeding(net, 1)] == ""


def test_lines_outside_the_model_have_reasons_too():
    net = street(4)
    meas = readings(net)
    stub = pp.create_line(net, 1, pp.create_bus(net, 0.4), 0.01, LIBRARY[0])
    dead = pp.create_line(net, 2, 5, 0.01, LIBRARY[0], in_service=False)
    assert reasons(net, meas)[[stub, dead]].tolist() == ["no flow", "out of service"]
    alone = impid.check_identifiability(net, meas.assign(vm_pu=meas.vm_pu.where(meas.bus == 0)))
    assert not alone.lines.determined.any()
    assert "no_readings" in codes(alone)


@pytest.mark.parametrize("seed", range(8))
def test_determined_lines_are_those_outside_the_null_space_of_m(seed):
    rng = np.random.default_rng(seed)
    parent = [int(rng.integers(max(bus - 3, 0), bus + 1)) for bus in range(14)]
    loads = [bus for bus in range(1, 15) if bus not in parent or rng.random() < 0.2]
    net = make_net([(above, bus + 1, 20, LIBRARY[1]) for bus, above in enumerate(parent)], loads)
    meas = readings(net, snapshots=int(rng.integers(3, 9)))
    for column in ("p_mw", "q_mvar"):
        meas[column] = meas[column] * 0 + rng.uniform(0, 0.003, len(meas))
    meas.loc[meas.bus == loads[-1], "vm_pu"] = np.nan

    path = np.zeros((15, 14))
    for line, above in enumerate(parent):
        path[line + 1] = path[above] + np.eye(14)[line]
    p, q = (
        meas.pivot(index="time", columns="bus", values=c)[loads].to_numpy() @ path[loads] for c in ("p_mw", "q_mvar")
    )
    matrix = np.vstack([np.hstack([p * path[bus], q * path[bus]]) for bus in loads[:-1]])
    determined = np.abs(null_space(matrix)).reshape(2, 14, -1).max((0, 2), initial=0) < 1e-8
    assert impid.check_identifiability(net, meas).lines.determined.tolist() == determined.tolist()
