"""Which types a line may have."""

import pandapower as pp
import pytest

from pandapower_impid.adapters.library import make_catalogue
from pandapower_impid.findings import ImpidError


@pytest.fixture(scope="module")
def catalogue():
    """A line per voltage and kind, with pandapower's built-in types stripped of their voltage_rating."""
    net = pp.create_empty_network()
    for fields in net.std_types["line"].values():
        fields.pop("voltage_rating", None)
    own = {"r_ohm_per_km": 0.642, "x_ohm_per_km": 0.084, "c_nf_per_km": 0, "max_i_ka": 0.1}
    pp.create_std_type(net, own, "house brand")
    pp.create_std_type(net, own | {"r_ohm_per_km": 0.5}, "used at 20")
    for kv, kind in [(0.4, "cs"), (0.4, "ol"), (0.4, None), (20, "cs"), (110, "ol")]:
        pp.create_line_from_parameters(net, *pp.create_buses(net, 2, kv), 0.1, 1, 1, 0, 1, type=kind)
    net.line.loc[3, "std_type"] = "used at 20"
    return make_catalogue(net, None, (4.0, 3.0), 0.3)


def test_types_fit_the_voltage_and_the_kind_without_a_rating(catalogue):
    cable, overhead, either, medium, high = (set(catalogue.candidates[line]) - {"house brand"} for line in range(5))
    assert cable == {"NAYY 4x50 SE", "NAYY 4x120 SE", "NAYY 4x150 SE"}
    assert len(overhead) == 4 and all(name.endswith(" 0.4") for name in overhead)
    assert either == cable | overhead
    assert "used at 20" in medium and all(name.endswith("12/20 kV") for name in medium - {"used at 20"})
    assert high and all(name.endswith(("110.0", "220.0", "380.0")) for name in high)


def test_a_type_that_tells_nothing_of_its_voltage_is_a_candidate_everywhere(catalogue):
    assert all("house brand" in names for names in catalogue.candidates.values())


def test_near_identical_types_are_one_family_and_near_twins_are_not(catalogue):
    library = catalogue.library(catalogue.candidates[0], phased=True)
    family = dict(zip(library.names, library.family, strict=True))
    assert family["house brand"] == family["NAYY 4x50 SE"]
    assert family["NAYY 4x120 SE"] != family["NAYY 4x150 SE"]
    assert library.ohm_per_km[0].tolist() == pytest.approx([0.642, 0.083, 4 * 0.642, 3 * 0.083])
    assert library.spread[0].tolist() == [0, 0, 0.3, 0.3]


def test_a_library_as_pandas_holds_it():
    net = pp.create_empty_network()
    pp.create_lines(net, pp.create_buses(net, 2, 0.4), pp.create_buses(net, 2, 0.4), 0.1, "NAYY 4x50 SE")
    types = pp.available_std_types(net).loc[["NAYY 4x50 SE", "NAYY 4x150 SE"]]
    assert make_catalogue(net, types, (4, 3), 0.3).candidates == dict.fromkeys((0, 1), tuple(types.index))
    with pytest.raises(ImpidError, match="to_dict"):
        make_catalogue(net, net.line.std_type[:1], (4, 3), 0.3)


@pytest.mark.parametrize("record", [None, "NAYY 4x50 SE"])
def test_a_converters_mark_does_not_rule_out_cables(record):
    net = pp.create_empty_network()
    pp.create_lines(net, pp.create_buses(net, 2, 0.4), pp.create_buses(net, 2, 0.4), 0.1, "NAYY 4x50 SE")
    net.line["std_type"], net.line["type"] = record, "ol"
    backed = pp.create_line(net, 0, 1, 0.1, "48-AL1/8-ST1A 0.4")
    catalogue = make_catalogue(net, {1: "NAYY 4x50 SE"}, (4, 3), 0.3)
    assert {"NAYY 4x150 SE", "48-AL1/8-ST1A 0.4"} <= set(catalogue.candidates[0])
    assert "NAYY 4x150 SE" not in catalogue.candidates[backed]
    assert [(finding.code, finding.lines) for finding in catalogue.findings] == [("either_kind", (0,))]
