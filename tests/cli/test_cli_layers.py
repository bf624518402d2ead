import os

import pandapower as pp
import pandas as pd
import pytest
from layers import GROUND, layer, street

from pandapower_impid.cli import main

TYPES = "Name;r_ohm_per_km;x_ohm_per_km;max_i_ka;type;q_mm2\nAl 150 mm²;0,206;0,08;0,27;cs;\n16;1,150;0,09;0,1;cs;16\n"


@pytest.fixture(autouse=True)
def grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for role, features in street().items():
        features.to_file("grid.gpkg", layer=role.capitalize())


def test_a_geopackage_alone_gives_a_net_and_its_findings(capsys):
    assert main(["layers", "grid.gpkg", "-o", "net.json", "--strict"]) == 0
    net = pp.from_json("net.json")
    assert (net.crs, net.load.name.tolist(), len(net.ext_grid)) == ("EPSG:25832", ["007", "008", "009"], 1)
    assert net.line.length_km.sum() == pytest.approx(0.135 * GROUND, abs=1e-3)
    assert pd.read_csv("net_findings.csv").code.tolist() == net.gis_findings.code.tolist() != []

    assert main(["layers", "grid.gpkg", "-o", "net.json"]) == 3
    assert "--overwrite" in capsys.readouterr().err
    assert main(["layers", "grid.gpkg", "-o", "net.json", "--overwrite", "--tolerance-m", "0.25", "--strict"]) == 4
    assert "raise --tolerance-m" in capsys.readouterr().err
    assert "not_supplied" in pd.read_csv("net_findings.csv").code.tolist()


def test_it_says_when_no_cable_has_a_recorded_type(capsys):
    cables = street()["cables"][["geometry"]].assign(kind="NAYY 4x150 SE")
    cables.to_file("grid.gpkg", layer="Cables")
    assert main(["layers", "grid.gpkg", "-o", "net.json"]) == 0
    assert "No cable has a recorded type" in capsys.readouterr().out
    assert main(["layers", "grid.gpkg", "-o", "net.json", "--overwrite", "--column", "kind=type"]) == 0
    assert "No cable has a recorded type" not in capsys.readouterr().out


def test_own_layers_columns_and_types(tmp_path):
    cables = street()["cables"].assign(**{"a.kind": ["Al 150 mm²", "16", "16"]})
    cables[:1].to_file("grid.gpkg", layer="mains")
    cables[1:].to_file("grid.gpkg", layer="services")
    layer({"x": (30, 20)}, meter=["01"]).to_file("a.geojson")
    layer({"y": (50, 9)}, meter=["02"]).to_file("b.geojson")
    os.rename("b.geojson", other := "b.geojson" if os.name == "nt" else "grid.gpkg:b.geojson")
    (tmp_path / "types.csv").write_text(TYPES, "utf-8-sig")
    options = [
        *("--customers", "a.geojson", "--customers", other, "--max-service-m", "10", "--vn-kv", "0.23"),
        *("--column", "a.kind=type", "--column", "customers.meter=id", "--types", "types.csv"),
    ]
    assert main(["layers", "grid.gpkg:mains", "grid.gpkg:services", "-o", "net.json", *options]) == 0
    net = pp.from_json("net.json")
    assert (net.load.name.tolist(), set(net.bus.vn_kv)) == (["01", "02"], {0.23})
    assert net.line.groupby("std_type").r_ohm_per_km.first().to_dict() == {"16": 1.15, "Al 150 mm2": 0.206}


@pytest.mark.parametrize(
    ("arguments", "types", "said"),
    [
        (["nowhere.gpkg:cables"], "", "no file nowhere.gpkg"),
        (["grid.gpkg:wires"], "", "holds the cables: FILE:LAYER"),
        (["grid.gpkg", "--joints", "grid.gpkg"], "", "--joints FILE:LAYER"),
        (["grid.gpkg", "--column", "id=colour"], "", "--column COLUMN=FIELD"),
        (["grid.gpkg", "--tolerance-m", "99"], "", "--tolerance-m must"),
        (["grid.gpkg", "--types", "types.csv"], TYPES.replace("Name", "Typ"), "types' names"),
        (["grid.gpkg", "--types", "types.csv"], TYPES.replace("Al 150 mm²", "16"), "type 16 more than once"),
        (["grid.gpkg", "--types", "types.csv"], "name;max i ka\n;kA\n", "names no type"),
        (
            ["grid.gpkg", "--types", "types.csv"],
            TYPES.replace("0,206", "low"),
            "In --types, 'Al 150 mm2' needs numbers",
        ),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_nothing(tmp_path, capsys, arguments, types, said):
    (tmp_path / "types.csv").write_text(types, "utf-8")
    assert main(["layers", *arguments, "-o", "net.json"]) == 3
    assert said in capsys.readouterr().err
    assert sorted(os.listdir()) == ["grid.gpkg", "types.csv"]
