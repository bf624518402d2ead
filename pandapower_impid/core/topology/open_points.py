"""Where a meshed graph is open: a first guess from the voltages alone, and then branch exchange along each loop."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.special import softmax

from ..arrays import Floats, Ints
from .graph import Edges, Forest, Graph
from .score import Score
from .series import Series

HOPELESS = -25.0  # log odds
RIDGE = -0.25  # log odds per snapshot; a place that is no worse may lie between a fair one and the best
PLACES_PER_STATION = 10  # tried to either side in any case, shared among the loops, so time grows with the stations
SUSPECT = 1.5  # times the median jump in the residuals
FAR_PLACES = 3  # each phase puts its jump between meters of its own
RING_SIGMAS = 6.0
RING_SHARE = 0.25  # of a closed ring's current; the model's own errors mimic a few per cent
MOST_SWEEPS = 12
GAIN = 1e-3  # the least that counts, well above rounding errors


@dataclass(frozen=True)
class OpenPoint:
    edge: int
    place: list[int]  # itself and the connections that no customer separates from it
    probability: dict[int, float]  # by connection on its loop, that the loop is open there
    seems_closed: bool  # current flows around the loop, so that it may have no open point at all


class Search:
    """For a graph with a loop, or with a path between two sources."""

    def __init__(self, graph: Graph, series: Series) -> None:
        self._sides, self.score = _sensors_to_both_sides(graph, series), Score(graph, series)
        # As in a Chow-Liu tree, neighbours whose voltages differ most are the likeliest to be apart
        self.forest = Forest(graph, graph.spanning(np.log(self._jumps(series.voltage) + 1e-12) - graph.log_prior / 2))
        self._reach = PLACES_PER_STATION * graph.n_roots // len(self.forest.open)
        self._hopeless = min(HOPELESS, RIDGE * len(series.voltage))

    def run(self) -> Iterator[None]:
        """Move the open points until none gains. Yields after each one that it has tried."""
        for correlated in (False, True):
            self.score.learn_noise(self.forest, correlated)
            for _ in range(MOST_SWEEPS):
                before, unexplained = self.forest, self._jumps(self.score.residuals(self.forest))
                usual = np.median(unexplained[unexplained > 0]) if unexplained.any() else 0
                suspect = np.where(unexplained > SUSPECT * usual, unexplained, 0)
                for opened in before.open:
                    if opened not in self.forest.edges:
                        self._move(opened, suspect, self._reach * correlated)
                    yield
                if self.forest is before:
                    break

    def open_points(self) -> Iterator[OpenPoint]:
        """Each open point with its rivals, while the others stay where they are."""
        log_prior, closed = self.forest.graph.log_prior, self._closed_rings()
        for opened in self.forest.open:
            places, gains = self.forest.places(opened), self._along(self.forest, opened, _around(self._reach))
            log_odds = {
                edge: gains.get(edges[0], -np.inf) + log_prior[edges[0]] - log_prior[edge]
                for edges in places.values()
                for edge in edges
            }
            probability = dict(zip(log_odds, softmax(list(log_odds.values())), strict=True))
            yield OpenPoint(opened, places[0], probability, opened in closed)

    def supply_probability(self, points: list[OpenPoint]) -> Floats:
        """(nodes,) that each hangs on its present source: no open point between two sources lies above it instead."""
        forest, doubt = self.forest, Counter[int]()
        for point in points:
            if len({forest.root[node] for node in forest.graph.ends[point.edge]}) > 1:
                doubt.update(point.probability)
        probability = np.ones(len(forest.root))
        for node, (edge, parent) in forest.above.items():
            probability[node] = probability[parent] - doubt[edge]
        return probability.clip(0)

    def _move(self, opened: int, suspect: Floats, reach: int) -> None:
        """Try the places nearby, and those far off where the voltage changes more than the present tree explains."""
        trials: dict[Edges, float] = {}
        for forest in (self.forest, *self.forest.detours(opened)):
            jump = {step: suspect[edges].sum() for step, edges in forest.places(opened).items()}
            far = [step for step in sorted(jump, key=jump.__getitem__)[-FAR_PLACES:] if jump[step]]
            gains = self._along(forest, opened, [*_around(reach), *far])
            trials |= {forest.exchanged(opened, edge): gain for edge, gain in gains.items()}
        best = max(trials, key=trials.__getitem__)
        if trials[best] > GAIN:
            self.forest = Forest(self.forest.graph, best)

    def _along(self, forest: Forest, opened: int, starts: list[int]) -> dict[int, float]:
        """The gain of opening the loop elsewhere: at the `starts`, and on from each place that is not hopeless."""
        places, gains = forest.places(opened), dict[int, float]()
        waiting = starts[::-1]
        while waiting:
            step = waiting.pop()
            if step in places and (edge := places[step][0]) not in gains:
                gains[edge] = self.score.gain(self.forest, forest.exchanged(opened, edge))
                if gains[edge] > max(gains.values()) + self._hopeless:
                    waiting += [step - 1, step + 1]
        return gains

    def _closed_rings(self) -> set[int]:
        """The open points within a station at which a score test finds the current that a closed ring would carry.

        Closing a ring of impedance Z lowers the impedance that two nodes share by h h' Z, where h is the signed
        part of Z that lies above a node. That is one more branch, which supplies each node by its h.
        """
        forest, graph, closed = self.forest, self.forest.graph, set()
        for root, fit in self.score.fits(forest).items():
            for edge in (edge for edge in forest.open if {forest.root[node] for node in graph.ends[edge]} == {root}):
                beyond, ohm = fit.branches.beyond.astype(float), fit.ohm.clip(0)
                a, b = (forest.last_loaded(node) for node in graph.ends[edge])
                ring = np.abs(beyond[a] - beyond[b]) @ ohm + graph.mean[edge]
                share = beyond @ ((beyond[a] - beyond[b]) * ohm[:, 0]) / ring[0]
                (slope,), (information,), _ = fit.trial(share[:, None], -ring[None])
                if slope > max(RING_SIGMAS * information**0.5, RING_SHARE * information):
                    closed.add(edge)
        return closed

    def _jumps(self, voltage: Floats) -> Floats:
        """(E,) the variance of the difference in (rows, M) voltages across each connection, summed over the phases."""
        jumps = np.zeros(self._sides.shape[1])
        for a, b in self._sides.transpose(0, 2, 1):
            jumps[a != b] += np.mean((voltage[:, a[a != b]] - voltage[:, b[a != b]]) ** 2, 0)
        return jumps


def _sensors_to_both_sides(graph: Graph, series: Series) -> Ints:
    """(phases, E, 2) the sensor that is nearest to each end of each connection."""
    size, sides = len(graph.active), []
    distances = csr_array((np.abs(graph.mean[:, 0]), tuple(graph.ends.T.astype(np.int32))), (size, size))
    for phase in np.unique(series.sensor_phase):
        sensors, sensor_at = np.flatnonzero(series.sensor_phase == phase), np.zeros(size, int)
        sensor_at[series.sensor_node[sensors]] = sensors
        nearest = dijkstra(distances, False, series.sensor_node[sensors], return_predecessors=True, min_only=True)[2]
        sides.append(sensor_at[nearest.clip(0)][graph.ends])
    return np.array(sides)


def _around(reach: int) -> list[int]:
    return sorted(range(-reach, reach + 1), key=abs)
