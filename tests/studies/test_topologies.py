"""Ranking candidate nets, and proposing better ones."""

import copy
import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandapower as pp
import pytest
from nets import hidden, street

import pandapower_impid as impid

TRUTH = street(7)
MEAS = impid.simulate_measurements(TRUTH, days=5, voltage_std=5e-5)


def moved(house, to_joint, net=TRUTH):
    net = hidden(net)
    net.line.loc[net.line.to_bus == house, "from_bus"] = to_joint
    return net


def test_the_true_net_wins_with_or_without_an_executor():
    nets = {"up": moved(8, 4), "true": hidden(TRUTH), "down": moved(8, 10)}
    ranking = impid.rank_topologies(nets, MEAS)
    assert ranking.index[0] == "true"
    assert ranking.probability.tolist() == pytest.approx([1, 0, 0], abs=1e-3)
    assert ranking.plausible.tolist() == [True, False, False]
    with ThreadPoolExecutor(2) as pool:
        assert impid.rank_topologies(nets, MEAS, executor=pool).equals(ranking)


def test_an_extra_joint_earns_nothing():
    """The rival can fit all that the truth can, but only with a line of no impedance."""
    truth = moved(8, 4)
    truth.line[["r_ohm_per_km", "x_ohm_per_km"]] = TRUTH.line[["r_ohm_per_km", "x_ohm_per_km"]]
    meas = impid.simulate_measurements(truth, days=5, voltage_std=5e-5)
    ranking = impid.rank_topologies({"extra joint": hidden(TRUTH), "true": hidden(truth)}, meas)
    assert ranking.log_evidence["extra joint"] < -3


@pytest.mark.parametrize("voltage_std", [0.0, 5e-5])
def test_nets_that_the_readings_cannot_tell_apart_are_called_tied(voltage_std):
    split = hidden(TRUTH)
    split.line.loc[0, ["to_bus", "length_km"]] = (joint := pp.create_bus(split, 0.4)), split.line.length_km[0] / 2
    pp.create_line_from_parameters(split, joint, 1, split.line.length_km[0], 0.6, 0.1, 0, 0.2)
    with pytest.warns(impid.ImpidWarning, match="cannot tell"):
        ranking = impid.rank_topologies(
            {"whole": hidden(TRUTH), "split": split}, impid.simulate_measurements(TRUTH, voltage_std=voltage_std)
        )
    assert ranking.plausible.all()


def test_nets_that_cannot_be_compared_are_refused_by_name():
    looped, cut = hidden(TRUTH), hidden(TRUTH)
    pp.create_line(looped, 1, 7, 0.1, "main 95")
    cut.line.loc[cut.line.to_bus == 8, "in_service"] = False
    for rival, cause in ((looped, "Net 'rival': Only radial"), (cut, "'rival' supplies the metered bus 8")):
        with pytest.raises(impid.ImpidError, match=cause):
            impid.rank_topologies({"first": hidden(TRUTH), "rival": rival}, MEAS)


def test_misrecorded_connections_are_found_among_the_candidates():
    net = moved(14, 10, moved(5, 7))
    length = TRUTH.line.set_index("to_bus").length_km
    joints = [1, 4, 7, 10, 13, 16]
    candidates = [
        (joint, house, length[house]) for house in TRUTH.load.bus for joint in joints if abs(joint - house) < 6
    ]
    proposals = impid.propose_topologies(net, MEAS, candidates, n=3)
    best = proposals.ranking.loc[0]
    assert (best.added, best.removed) == ([(4, 5), (13, 14)], [(7, 5), (10, 14)])
    assert len(proposals.nets) == 3
    probability = proposals.connections.set_index(["from_bus", "to_bus"]).probability
    assert set(probability.index[probability > 0.9]) == set(zip(TRUTH.line.from_bus, TRUTH.line.to_bus, strict=True))
    assert ((probability < 0.1) | (probability > 0.9)).all()
    pp.runpp(proposals.nets[0], numba=False)
    assert proposals.nets[0].res_bus.vm_pu.notna().all()
    pp.runpp_3ph(proposals.nets[0], numba=False)
    assert proposals.nets[0].res_bus_3ph.vm_a_pu.notna().all()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", impid.ImpidWarning)
        kept = impid.propose_topologies(net, MEAS, candidates, keep=net.line.index[net.line.to_bus == 5])
    assert all((7, 5) not in removed for removed in kept.ranking.removed)


def located(net):
    net, place = copy.deepcopy(net), {0: (500_000.0, 5_500_000.0)}
    for line in TRUTH.line.itertuples():
        (x, y), metres = place[line.from_bus], 1e3 * line.length_km
        place[line.to_bus] = (x + metres, y) if line.to_bus % 3 == 1 else (x, y + metres * (-1) ** line.to_bus)
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": place[bus]}) for bus in net.bus.index]
    return net


def test_default_candidates_suit_a_net_with_a_transformer_a_spare_joint_and_an_unlocated_bus():
    net = located(moved(8, 4))
    net.ext_grid["bus"] = medium = pp.create_bus(net, 20.0, geodata=(499_998.0, 5_500_000.0))
    pp.create_transformer_from_parameters(net, medium, 0, 0.4, 20.0, 0.4, 1.0, 4.0, 0.0, 0.0)
    pp.create_bus(net, 0.4, geodata=(500_060.0, 5_500_030.0))
    net.bus.loc[17, "geo"] = None
    with pytest.warns(impid.ImpidWarning, match="no geo for bus 17,"):
        best = impid.propose_topologies(net, MEAS, n=1).ranking.loc[0]
    assert (best.added, best.removed) == ([(7, 8)], [(4, 8)])


def test_located_buses_without_any_line_get_their_topology():
    net = located(TRUTH)
    net.line = net.line[:0]
    with pytest.raises(impid.ImpidError, match="crs"):
        impid.propose_topologies(net, MEAS)
    pytest.importorskip("geopandas")
    added = impid.propose_topologies(net, MEAS, crs="EPSG:25832").ranking.added[0]
    assert set(map(frozenset, added)) == set(map(frozenset, zip(TRUTH.line.from_bus, TRUTH.line.to_bus, strict=True)))


def test_an_unmetered_customer_does_not_turn_the_ranking():
    with warnings.catch_warnings(action="ignore", category=impid.ImpidWarning):
        ranking = impid.rank_topologies({"wrong": moved(8, 4), "true": hidden(TRUTH)}, MEAS[MEAS.bus != 11])
    assert ranking.index[0] == "true"


def test_a_customer_who_outlasts_the_other_meters_of_a_station_stays_with_it():
    truth = pp.toolbox.merge_nets(street(3), street(3, seed=1), validate=False, net2_reindex_log_level=None)
    meas = impid.simulate_measurements(truth, days=4, voltage_std=5e-5)
    meas = meas[~meas.bus.isin([0, 2, 8]) | (meas.time < meas.time.quantile(0.5))]
    other_station = truth.line.to_bus[truth.line.from_bus == truth.ext_grid.bus.iloc[1]].iloc[0]
    ranking = impid.rank_topologies({"moved": moved(5, other_station, truth), "true": hidden(truth)}, meas)
    assert ranking.probability["true"] > 0.99


def test_records_neither_help_nor_hurt_a_net():
    with pytest.warns(impid.ImpidWarning, match="cannot tell"):
        ranking = impid.rank_topologies({"recorded": TRUTH, "bare": hidden(TRUTH)}, MEAS)
    assert ranking.log_evidence.abs().max() < 0.5


def test_the_open_point_of_a_ring_is_found_without_candidates():
    ring = hidden(TRUTH)
    pp.create_line(ring, 0, 16, 0.15, "main 95")
    assert impid.propose_topologies(ring, MEAS, [], n=1).ranking.removed[0] == [(0, 16)]


def test_candidates_in_metres_are_refused():
    with pytest.raises(impid.ImpidError, match=r"7-8.*kilometres"):
        impid.propose_topologies(moved(8, 4), MEAS, [(7, 8, 21.0)])
