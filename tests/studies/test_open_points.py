"""Finding where a meshed net is open. The readings are those of the true, radial net."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pytest
from nets import LIBRARY, codes, hidden, street

import pandapower_impid as impid
from pandapower_impid.core.topology.graph import Forest, Graph

SECOND = 100  # added to the buses of the second station


def two_stations():
    first, second = street(7), street(6, seed=1)
    pp.toolbox.reindex_buses(second, {bus: bus + SECOND for bus in second.bus.index})
    return pp.toolbox.merge_nets(first, second, validate=False, net2_reindex_log_level=None)


TRUTH = two_stations()
MEAS = impid.simulate_measurements(TRUTH, days=3, voltage_step_v=0.1, gain_std=0.002)


def tied(*pairs):
    net = hidden(TRUTH)
    return net, [pp.create_line_from_parameters(net, a, b, 0.03, 0.6, 0.1, 0, 0.2) for a, b in pairs]


def find(net, meas=MEAS):
    with warnings.catch_warnings(action="ignore", category=impid.ImpidWarning):
        return impid.find_open_points(net, meas, library=LIBRARY)


def opened(found):
    return found.lines.index[found.lines.open].tolist()


def said(found):
    return [(finding.code, finding.lines) for finding in found.findings if finding.code != "timing"]


def line_to(bus):
    return TRUTH.line.index[TRUTH.line.to_bus == bus][0]


def test_ties_and_rings_are_opened_and_each_customer_gets_its_station():
    net, ties = tied((13, SECOND + 10), (4, 16), (SECOND, SECOND + 13))
    before, found = copy.deepcopy(net), find(net)
    assert opened(found) == found.net.line.index[~found.net.line.in_service].tolist() == ties
    assert found.lines.probability[ties].tolist() == pytest.approx([1, 1, 1], abs=0.01)
    assert line_to(5) not in found.lines.index  # a service is on no loop
    assert (found.buses.root_bus == found.buses.index // SECOND * SECOND).all()
    assert found.buses.probability.min() > 0.99
    assert not said(found)
    assert repr(found) == "3 open points, of which 3 are sure."
    assert pp.toolbox.nets_equal(net, before)


def test_single_phase_meters_with_gaps_and_spikes_need_no_station_meter_and_no_lengths():
    meas = impid.simulate_measurements(TRUTH, days=5, unbalanced=True, voltage_step_v=0.1, gaps=0.05, spikes=0.003)
    net, ties = tied((13, SECOND + 10), (4, 16))
    net.line["length_km"] = np.nan
    assert opened(find(net, meas[meas.bus % SECOND > 0])) == ties


def test_lines_with_no_customer_between_them_are_one_place_and_a_switch_decides():
    net, _ = tied()
    box = pp.create_bus(net, 0.4)
    cables = [pp.create_line(net, bus, box, 0.02, "main 95") for bus in (13, SECOND + 10)]
    found = find(net)
    assert found.lines.probability[cables].tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert found.lines.place_probability[cables].tolist() == pytest.approx([1, 1], abs=0.01)
    assert said(found) == [("equivalent_places", tuple(cables))]

    switch = pp.create_switch(net, box, cables[1], "l")
    found = find(net)
    assert not found.net.switch.closed[switch]
    assert found.net.line.in_service.all()


def test_a_switch_that_is_wrongly_open_on_record_is_closed():
    net, ties = tied((16, SECOND + 13))
    pp.create_switch(net, 10, line_to(10), "l", closed=False)
    found = find(net)
    assert opened(found) == ties
    assert found.net.switch.closed.all()
    assert said(found) == [("wrong_switch_state", (line_to(10),))]


def test_an_open_point_among_customers_without_meters_is_called_unsure():
    net, ties = tied((16, SECOND + 13))
    found = find(net, MEAS[~MEAS.bus.isin([17, 20, SECOND + 14, SECOND + 17])])
    assert "topologies_tied" in codes(found)
    assert 0.05 < found.lines.probability[ties[0]] < 0.9
    assert found.buses.probability[[20, SECOND + 17]].min() < 0.9 < found.buses.probability[5]


def test_a_ring_that_is_closed_all_the_way_is_pointed_out():
    ring = street(7)
    pp.create_line(ring, 1, 16, 0.06, "main 95")
    found = find(hidden(ring), impid.simulate_measurements(ring, days=7, voltage_std=2e-5))
    assert [f.lines for f in found.findings if f.code == "meshed"] == [tuple(opened(found))]


def test_a_radial_net_comes_back_as_it_is():
    found = find(hidden(TRUTH))
    assert found.lines.empty
    assert found.net.line.in_service.all()


def test_too_few_readings_are_refused_with_the_stations_named():
    with pytest.raises(impid.ImpidError, match=r"fed at buses 0, 100.*at least 8 snapshots"):
        find(tied((13, SECOND + 10))[0], MEAS[MEAS.time.isin(MEAS.time.unique()[:3])])


def test_proposals_move_a_customer_to_another_station():
    net = hidden(TRUTH)
    net.line.loc[line_to(17), "from_bus"] = SECOND + 13
    candidates = [(16, 17, TRUTH.line.length_km[line_to(17)]), (13, SECOND + 14, 0.02)]
    best = impid.propose_topologies(net, MEAS, candidates, n=1).ranking.loc[0]
    assert (best.added, best.removed) == ([(16, 17)], [(SECOND + 13, 17)])


@pytest.mark.parametrize("seed", range(5))
def test_places_are_the_exchanges_that_leave_a_forest_grouped_by_what_they_supply(seed):
    rng, size = np.random.default_rng(seed), 14
    ends = [(rng.integers(node), node) for node in range(2, size)]
    ends = np.array(ends + [rng.choice(size, 2, replace=False) for _ in range(4)])
    nothing = np.zeros(len(ends))
    graph = Graph(ends, 2, rng.random(size) < 0.5, nothing, nothing > 0, nothing, nothing, nothing)
    forest = Forest(graph, graph.spanning(rng.random(len(ends))))
    incidence = (np.eye(size)[ends[:, 0]] - np.eye(size)[ends[:, 1]])[:, 2:]
    for closed in forest.open:
        states = {edge: forest.exchanged(closed, edge) for edge in (closed, *forest.edges)}
        radial = {edge for edge, edges in states.items() if np.linalg.matrix_rank(incidence[list(edges)]) == size - 2}
        groups = {}
        for edge in radial:
            groups.setdefault(Forest(graph, states[edge]).loaded, set()).add(edge)
        assert sorted(map(sorted, forest.places(closed).values())) == sorted(map(sorted, groups.values()))
