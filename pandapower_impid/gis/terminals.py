"""Cable ends and points, which of them touch a cable, and which the operator's columns keep apart."""

import numpy as np
import pandas as pd
import shapely

from ..core.arrays import Bools, Ints
from .layers import Layers
from .notes import Notes

SOURCES = ("stations", "transformers")
POINT_LAYERS = (*SOURCES, "joints", "customers")
PLOT_M = 100.0  # a point may be drawn anywhere on the plot that its node serves
STATION_M = 20.0  # cables are often drawn only to the wall of a station


class Terminals:
    """Rows 2 c and 2 c + 1 of `table` are the ends of cable c. The `points` follow."""

    def __init__(self, layers: Layers) -> None:
        self.cables = cables = layers.cables
        self.lines = cables.geometry.to_numpy()
        self.points = pd.concat([pd.DataFrame(getattr(layers, name)).assign(layer=name) for name in POINT_LAYERS])
        self.points.index = 2 * len(cables) + np.arange(len(self.points))
        ends = pd.DataFrame(cables.loc[cables.index.repeat(2)]).assign(
            layer=np.where(cables.is_switch, "switches", "cables").repeat(2),
            node=np.column_stack([cables.from_node, cables.to_node]).ravel(),
            geometry=np.column_stack([shapely.get_point(self.lines, 0), shapely.get_point(self.lines, -1)]).ravel(),
        )
        columns = ["layer", "feature", "node", "station", "outgoing_cable", "geometry"]
        self.table = pd.concat([ends[columns], self.points[columns].astype(object)], ignore_index=True)
        self._keyed = (self.table.node != "").to_numpy() | np.r_[ends.keyed, np.zeros(len(self.points), bool)]
        self._labels = self.table[["station", "outgoing_cable", "node"]].to_numpy()

    def alike(self, a: Ints, b: Ints) -> Bools:
        return (self._labels[a] == self._labels[b]).all(1)

    def barred(self, a: Ints, b: Ints) -> Bools:
        """Whether geometry must not join these pairs: both name a node, or they name different feeders."""
        first, second = self._labels[a, :2], self._labels[b, :2]
        return (self._keyed[a] & self._keyed[b]) | ((first != second) & (first != "") & (second != "")).any(1)

    def contacts(self, tolerance_m: float) -> pd.DataFrame:
        """Each `terminal` with each other `cable` within the tolerance. A point that names its node has none."""
        places, layer = self.table.geometry.to_numpy(), self.table.layer.to_numpy()
        terminal, cable = self.cables.sindex.query(places, "dwithin", distance=tolerance_m)
        contacts = pd.DataFrame(
            {
                "terminal": terminal,
                "cable": cable,
                "metres": shapely.distance(places[terminal], self.lines[cable]),
                "layer": layer[terminal],
                "barred": self.barred(terminal, 2 * cable) | self.barred(terminal, 2 * cable + 1),
                "closed": self.cables.closed.to_numpy()[cable],
            }
        )
        wanted = (terminal // 2 != cable) & ((layer[terminal] == "cables") | ~self._keyed[terminal])
        return contacts[wanted].sort_values(["terminal", "cable"], ignore_index=True)

    def station_ends(self) -> pd.DataFrame:
        """Each `source` without a node, with each cable `end` nearby that names it, the nearest first."""
        named = self.table[(self.table.station != "") & self.table.geometry.notna()].reset_index()
        sources = named[named.layer.isin(SOURCES) & (named.node == "")].rename(columns={"index": "source"})
        ends = named[named.layer == "cables"].rename(columns={"index": "end"})
        pairs = ends.merge(sources[["source", "station", "geometry"]], on="station", suffixes=("", "_there"))
        pairs["metres"] = shapely.distance(pairs.geometry.to_numpy(), pairs.geometry_there.to_numpy())
        return pairs[pairs.metres <= STATION_M].sort_values("metres", kind="stable")

    def report_far_nodes(self, tolerance_m: float, notes: Notes) -> None:
        """A node is taken to lie at the most central of the cable ends that name it."""
        named = self.table[(self.table.node != "") & self.table.geometry.notna()]
        ends = named[named.layer == "cables"]
        xy = pd.DataFrame(shapely.get_coordinates(ends.geometry.to_numpy()), ends.index)
        off_centre = ((xy - xy.groupby(ends.node).transform("median")) ** 2).sum(axis=1)
        central = ends.loc[off_centre.groupby(ends.node).idxmin()].set_index("node")
        named = named.join(central[["feature", "geometry"]], on="node", how="inner", rsuffix="_there")
        named["metres"] = shapely.distance(named.geometry.to_numpy(), named.geometry_there.to_numpy())
        for far in named[named.metres > np.where(named.layer == "cables", tolerance_m, PLOT_M)].itertuples():
            detail = f"node {far.node}, {far.metres:,.1f} m from where cable {far.feature_there} has it"
            notes.add("far_from_node", far.layer, far.feature, detail, far.geometry)
