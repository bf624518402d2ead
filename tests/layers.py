"""Small GIS layers and their conversion, for the tests to share."""

import pickle
import warnings
from unittest import mock

import geopandas as gpd
import numpy as np
import pandapower as pp
import pytest
from shapely import LineString, Point

import pandapower_impid as impid

UTM, ORIGIN = "EPSG:25832", np.array([500_000.0, 5_400_000.0])
GROUND = 1 / 0.9996  # metres on the ground per metre of the grid, on its central meridian


def layer(features, crs=UTM, **columns):
    """From {ID: a point's or a line's coordinates, or any geometry}, in metres from ORIGIN."""
    shapes = [
        (Point(f) if isinstance(f, tuple) else LineString(f)) if isinstance(f, tuple | list) else f
        for f in features.values()
    ]
    frame = gpd.GeoDataFrame({"id": list(features), **columns}, geometry=shapes, crs=UTM)
    return frame.set_geometry(frame.translate(*ORIGIN)).to_crs(crs)


def street():
    """A main with two services that stop short of it and overshoot it."""
    cables = {"M": [(0.2, 0), (100, 0)], "S1": [(30, 0.3), (30, 20)], "S2": [(70, -15), (70, 0.2)]}
    customers = {"007": (30, 20.1), "008": (70, -15), "009": (100, 0)}
    return {"cables": layer(cables), "stations": layer({"T": (0, 0)}), "customers": layer(customers)}


EMPTY_NET = pickle.dumps(pp.create_empty_network())  # making one takes longer than converting a street


def convert(**arguments):
    with warnings.catch_warnings(), mock.patch.object(pp, "create_empty_network", lambda: pickle.loads(EMPTY_NET)):
        warnings.simplefilter("ignore", impid.ImpidWarning)
        return impid.net_from_layers(**arguments)


def noted(net, severity="warning"):
    found = net.gis_findings[net.gis_findings.severity == severity]
    return set(zip(found.code, found.feature, strict=True))


def refused(**arguments):
    with pytest.raises(impid.ImpidError) as error:
        convert(**arguments)
    return error.value
