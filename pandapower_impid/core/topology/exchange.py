"""Branch exchange: from one spanning tree of the candidate connections to a better one.

Thousands of trees are tried, so their score is a quick one: the evidence of the linear model under a Gaussian with
the library's mean and spread. The readings enter through their second moments, with the AC terms of the present fit
taken out, so a trial costs nothing per snapshot.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr

from ..arrays import Bools, Floats, Ints
from ..inference.fit import Fit
from ..kernels.threads import thread_map
from ..linalg import cholesky

Edges = frozenset[int]
SHORTEST = 0.5  # a connection has at least this part of the least resistance that the library gives it


@dataclass(frozen=True)
class Graph:
    """E connections between nodes, of which node 0 is the root."""

    ends: Ints  # (E, 2)
    km: Floats  # (E,)
    log_prior: Floats  # (E,) log odds that the connection exists
    fixed: Bools  # (E,) known to exist
    active: Bools  # (nodes,) has a meter or a consumer

    def paths(self, tree: Edges) -> Bools:
        """(nodes, E) the connections of `tree` between the root and each node."""
        paths, waiting = np.zeros((len(self.active), len(self.km)), bool), [(0, -1)]
        while waiting:
            node, arrival = waiting.pop()
            for edge, other in self._neighbours[node]:
                if edge in tree and edge != arrival:
                    paths[other] = paths[node]
                    paths[other, edge] = True
                    waiting.append((other, edge))
        return paths

    def loaded(self, tree: Edges) -> Edges:
        """The part of the tree that the readings can see."""
        return frozenset(np.flatnonzero(self.paths(tree)[self.active].any(0)).tolist())

    def prior(self, tree: Edges) -> float:
        return float(self.log_prior[sorted(tree)].sum())

    def exchanges(self, tree: Edges) -> Iterator[tuple[int, int]]:
        """Each connection that could be added, with each that could then leave the loop it closes."""
        paths = self.paths(tree)
        for added, (a, b) in enumerate(self.ends):
            if added not in tree:
                yield from ((added, int(removed)) for removed in np.flatnonzero((paths[a] ^ paths[b]) & ~self.fixed))

    def neighbours(self, tree: Edges) -> list[Edges]:
        """The trees one exchange away. Of those that the readings cannot tell apart, only the likeliest."""
        best = {self.loaded(tree): tree}
        for other in sorted((tree ^ set(pair) for pair in self.exchanges(tree)), key=self.prior, reverse=True):
            best.setdefault(self.loaded(other), other)
        return list(best.values())[1:]

    @cached_property
    def _neighbours(self) -> list[list[tuple[int, int]]]:
        neighbours: list[list[tuple[int, int]]] = [[] for _ in self.active]
        for edge, (a, b) in enumerate(self.ends.tolist()):
            neighbours[a].append((edge, b))
            neighbours[b].append((edge, a))
        return neighbours


def normal_matrix(flows: Floats, left: Floats, right: Floats) -> Floats:
    """(n D, n D) the sum over pairs of phases of (F'F) * (left' right), which must be symmetric."""
    count, phases, chains, parts = flows.shape
    total = np.zeros((chains * parts, chains * parts))
    by_phase = [np.ascontiguousarray(flows[:, phase]).reshape(count, -1) for phase in range(phases)]
    for a, b in combinations_with_replacement(range(phases), 2):
        coupling = left[:, a].T @ right[:, b]
        term = by_phase[a].T @ by_phase[b]
        term.reshape(chains, parts, -1)[...] *= np.repeat(coupling, parts, axis=1)[:, None]
        total += term if a == b else term + term.T
    return total


class QuickScore:
    """Log posterior of any tree, up to a constant, from the fit of one. `node` places each of its meter columns."""

    def __init__(self, graph: Graph, fit: Fit, node: Ints) -> None:
        model, library = fit.model, fit.model.feeder.library.ohm_per_km
        self._graph, self._sensors, self._loads = graph, node[model.sensors], np.repeat(node[model.load_columns], 2)
        self._shares = model.share[model.sensors]
        self._unit = model.unit_flows[np.arange(len(self._loads)), :, np.repeat(model.loads.node, 2) - 1]
        self._weight = fit.precision / fit.scatter.inflation
        self._mean, self._least = library.mean(0), SHORTEST * library[:, 0].min()
        self._std = np.hypot(library.std(0), 0.3 * self._mean)

        # Centring takes out the meters' gain errors
        power = fit.power[fit.kept] - fit.power[fit.kept].mean(0)
        drops = (
            power @ model.sensitivity(fit.chain_ohm) - np.where(fit.spikes, 0, np.nan_to_num(fit.residual))[fit.kept]
        )
        values, axes = np.linalg.eigh(power.T @ power)
        excited = values > 1e-12 * values[-1]
        self._powers = (axes[:, excited] * np.sqrt(values[excited])).T  # a few snapshots with the same moments
        self._cross = power.T @ drops @ self._weight

    def __call__(self, tree: Edges) -> float:
        paths = self._graph.paths(tree)
        used = np.flatnonzero(paths[self._loads].any(0))
        to_sensors = self._shares[:, :, None] * paths[self._sensors][:, None, used]
        unit = paths[self._loads][:, None, used, None] * self._unit[:, :, None]
        flows = (self._powers @ unit.reshape(len(unit), -1)).reshape(-1, *unit.shape[1:])
        flat = to_sensors.reshape(len(to_sensors), -1)
        normal = normal_matrix(flows, to_sensors, (self._weight @ flat).reshape(to_sensors.shape))
        pull = np.einsum("jped,jpe->ed", unit, (self._cross @ flat).reshape(unit.shape[:3])).ravel()

        km = self._graph.km[used]
        mean, std = np.outer(km, self._mean).ravel(), np.outer(km, self._std).ravel()
        slope = pull - normal @ mean
        factor = cholesky(np.eye(len(std)) + normal * np.outer(std, std))
        whiten, _ = lapack.dtrtri(factor, lower=True)
        along = whiten @ (slope * std)
        evidence = (mean @ (pull + slope) + along @ along) / 2 - np.log(np.diag(factor)).sum()
        # The Gaussian allows resistances that no cable has; a wrong order of joints shows in just those
        r = slice(None, None, len(self._mean))
        above_least = mean[r] + std[r] * (along @ whiten[:, r]) - km * self._least
        plausible = log_ndtr(above_least / (std[r] * np.linalg.norm(whiten[:, r], axis=0))).sum()
        return float(evidence + plausible) + self._graph.prior(tree)

    def of_neighbours(self, tree: Edges) -> dict[Edges, float]:
        """By how much each neighbour beats `tree`, best first."""
        neighbours, own = self._graph.neighbours(tree), self(tree)
        scores = zip(neighbours, thread_map(self, neighbours), strict=True)
        return {other: score - own for other, score in sorted(scores, key=lambda pair: -pair[1])}


def improve(graph: Graph, score: QuickScore, tree: Edges, gains: dict[Edges, float]) -> Edges:
    """Make the exchanges that gain, best first, as long as each is still possible and still gains."""
    start, best = tree, score(tree)
    for other, gain in gains.items():
        (added,), (removed,) = other - start, start - other
        if gain <= 0:
            break
        paths, (a, b) = graph.paths(tree), graph.ends[added]
        if (
            added not in tree
            and paths[a, removed] != paths[b, removed]
            and (new := score(tree ^ {added, removed})) > best
        ):
            tree, best = tree ^ {added, removed}, new
    return tree


def connection_probability(graph: Graph, best: Edges, log_odds: dict[Edges, float]) -> Floats:
    """(E,) that each connection carries load, from the odds of rival trees against the best one.

    Rivals that drop the same connection exclude each other; otherwise they are taken to be independent.
    """
    loaded, count = graph.loaded(best), len(graph.km)
    changes = [(loaded - graph.loaded(other), graph.loaded(other) - loaded) for other in log_odds]
    odds = np.exp(np.minimum(list(log_odds.values()), 0))
    against, probability = np.zeros(count), np.zeros(count)
    for (lost, _), weight in zip(changes, odds, strict=True):
        against[list(lost)] += weight
    for (lost, gained), weight in zip(changes, odds, strict=True):
        probability[list(gained)] += weight / (1 + against[list(lost)].max(initial=weight))
    probability[list(loaded)] = 1 / (1 + against[list(loaded)])
    return probability.clip(max=1)
