"""The evidence for the radial states of a graph. A station that two of them share is fitted once."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_ndtr

from ..arrays import Floats
from .graph import Above, Edges, Forest, Graph
from .regression import Station, TreeFit, likeliest_noise, white_noise
from .series import Series

STATIONS_KEPT = 16


class Score:
    """Log posteriors, up to a constant that depends on the noise."""

    def __init__(self, graph: Graph, series: Series) -> None:
        self.graph, self.series, self.noise = graph, series, white_noise([series.voltage], len(series.voltage))
        self._known: dict[Edges, float] = {}
        self._station = lru_cache(STATIONS_KEPT)(lambda nodes: Station(series, sorted(nodes)))

    def learn_noise(self, forest: Forest, correlated: bool) -> None:
        """Take the errors to be like the residuals of this forest.

        Independent errors make a wrong tree the worse the more customers it misplaces, which guides a search from
        afar. Correlated ones are what real meters have, and give the right odds between close rivals.
        """
        for _ in range(2):
            if fits := list(self.fits(forest).values()):
                self.noise = likeliest_noise(fits, correlated)
        self._known.clear()

    def residuals(self, forest: Forest) -> Floats:
        """(T, M) what the forest leaves unexplained of the voltages."""
        residuals = np.zeros_like(self.series.voltage)
        for fit in self.fits(forest).values():
            station = fit.station
            contrasts = station.residuals(fit.branches.beyond, fit.ohm, station.snapshots())
            residuals[:, station.sensors] = contrasts @ station.contrasts.T
        return residuals

    def gain(self, forest: Forest, edges: Edges) -> float:
        """By how much `edges` beat the forest."""
        gained, lost = edges - forest.edges, forest.edges - edges
        roots = sorted({forest.root[node] for node in self.graph.ends[list(gained)].ravel().tolist()})
        prior = self.graph.prior(gained) - self.graph.prior(lost)
        return self.evidence(edges, roots) - self.evidence(forest.edges, roots) + prior

    def evidence(self, edges: Edges, roots: Iterable[int]) -> float:
        total = 0.0
        for root in roots:
            above = self.graph.loaded(edges, [root])
            key = frozenset([-1 - root, *(edge for edge, _ in above.values())])
            if key not in self._known:
                self._known[key] = self._fit(root, above)[1]
            total += self._known[key]
        return total

    def fits(self, forest: Forest) -> dict[int, TreeFit]:
        """By root, for the stations that have voltages to compare."""
        fits = (self._fit(root, self.graph.loaded(forest.edges, [root]))[0] for root in range(self.graph.n_roots))
        return {root: fit for root, fit in enumerate(fits) if fit}

    def _fit(self, root: int, above: Above) -> tuple[TreeFit | None, float]:
        station = self._station(frozenset(node for node in (root, *above) if self.graph.active[node]))
        if not station.contrasts.size or not above:
            return None, self.noise.log_levels(station) / self.noise.inflation
        branches, least = self.graph.branches(above)
        fit = TreeFit(station, branches, self.noise)
        # A Gaussian allows resistances that no cable has, and a wrong order of joints shows in just those
        of_standard = branches.spread[:, 0]
        std = np.linalg.norm(fit.posterior.whitened(block_diag(*of_standard).T), axis=0)
        before = (branches.mean[:, 0] - least) / np.linalg.norm(of_standard, axis=1)
        return fit, fit.log_evidence + float((log_ndtr((fit.ohm[:, 0] - least) / std) - log_ndtr(before)).sum())
