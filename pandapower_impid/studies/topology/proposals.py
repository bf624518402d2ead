"""Finding the connections of a net whose joints are located, but whose records cannot be trusted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.assumptions import Assumptions
from ...core.kernels.threads import threads
from ...core.posterior import Posterior
from ...core.posterior.evidence import Evidence
from ...core.topology.exchange import connection_probability, gains_of_neighbours, improve
from ...core.topology.graph import Edges, Forest
from ...core.topology.score import Score
from ...execution.parts import with_bar
from ...findings import Finding, refusal, warn
from ...readings import bind
from ...tables import Net
from .connections import Connections, find_connections
from .inputs import UNSURVEYED_LENGTH_STD
from .ranking import Candidate, Judge, distinct, tie, to_ranking

MAX_ROUNDS = 30
SHORTLIST = 12  # rivals that get their full evidence, if the quick score leaves them a chance
HOPELESS = -25.0  # log odds by the quick score


@dataclass(frozen=True, repr=False, eq=False)
class Proposals:
    """The likeliest topologies of a net.

    Attributes:
        nets: Copies of the net, best first. Dropped lines are out of service; new ones are named "proposed".
        ranking: A row for each net, as from `rank_topologies`, with the bus pairs that it has `added` and `removed`.
        connections: Every recorded and candidate connection, with the `probability` that it exists and carries load.
        findings: What was noticed with the best net.
    """

    nets: list[Net]
    ranking: pd.DataFrame
    connections: pd.DataFrame
    findings: tuple[Finding, ...]

    def __repr__(self) -> str:
        best = self.ranking.iloc[0]
        return (
            f"{len(self.nets)} proposed topologies. The best, with probability {best.probability:.2f}, "
            f"adds {best.added or 'nothing'} and removes {best.removed or 'nothing'}."
        )


def propose_topologies(
    net: Net,
    meas: Any,
    candidates: Any = None,
    *,
    n: int = 5,
    keep: Iterable[int] = (),
    crs: Any = None,
    library: Iterable[str] | None = None,
    method: Posterior | None = None,
    length_std: float = 0.05,
    seed: int = 0,
    device: str = "auto",
    executor: Any = None,
    progress: bool | None = None,
    **assumptions: Any,
) -> Proposals:
    """Search the radial topologies that the net's lines and the `candidates` allow, by exchanging branches.

    Args:
        net: The buses and sources, with the lines that are on record. These may be wrong, incomplete or none.
        meas: The readings, as for `estimate_impedances`, whose other options apply here too.
        candidates: Pairs of buses, or a table with `from_bus`, `to_bus` and perhaps `length_km`. By default, each
            located bus with its six nearest neighbours. A missing length is the straight distance.
        n: The number of nets to return.
        keep: Lines that are known to exist.
        crs: Of the buses' `geo`. It is needed only if the net has neither a line to give them a scale, nor `net.crs`.
    """
    if n < 1 or np.ndim(length_std) or np.ndim(assumptions.get("temperature_c", 0)):
        raise refusal("bad_option", "n must be at least 1, and length_std and temperature_c single numbers.")
    readings, kept = bind(meas, net), list(keep) if isinstance(keep, Iterable) else [keep]
    assumed, judge = Assumptions.of(library, length_std, assumptions), Judge(readings, method, seed, device, executor)
    connections = find_connections(net, readings, candidates, kept, crs, assumed)
    search = _Search(connections, judge, assumed, max(n - 1, 1))
    for _ in with_bar(iter(search.step, False), 0, progress, "Exchanging branches", "round"):
        pass

    ranking = search.ranking()
    best, trees = ranking.index[0], [connections.without_new_stubs(tree) for tree in ranking.index[:n]]
    nets = [connections.to_net(tree) for tree in trees]
    recorded = frozenset(np.flatnonzero(connections.table.recorded).tolist())
    table = connections.table.drop(columns="surveyed").assign(probability=search.probabilities(ranking))
    ranking = ranking.reset_index(drop=True).rename_axis("net")
    findings = tuple(distinct([*judge.screen(search.candidate(best)), *connections.findings, *tie(ranking)]))
    warn(findings)
    changes = {
        "added": [connections.pairs(tree - recorded) for tree in trees],
        "removed": [connections.pairs(recorded - tree) for tree in trees],
    }
    return Proposals(nets, ranking[:n].assign(**changes), table, findings)


class _Search:
    """Climbs by the quick score while that gains, and then by the full evidence of the closest rivals."""

    def __init__(self, connections: Connections, judge: Judge, assumptions: Assumptions, least_rivals: int) -> None:
        self._connections, self._judge, self._least_rivals = connections, judge, least_rivals
        self._assumptions, self._score = assumptions, Score(connections.graph, connections.series)
        self._tree, self._visited = connections.first_tree(), set[Edges]()
        self._gains: dict[Edges, float] = {}
        self._weighed: dict[Edges, list[Evidence]] = {}

    def step(self) -> bool:
        """One round. Returns whether another is worth it."""
        tree = self._tree
        self._visited.add(tree)
        forest = Forest(self._connections.graph, tree)
        with threads():
            self._score.learn_noise(forest, correlated=False)
            self._gains = gains_of_neighbours(self._score, forest)
            better = tree if self._weighed else improve(self._score, forest, self._gains).edges
        last = len(self._visited) >= MAX_ROUNDS
        if better in self._visited or last:
            hopeful = sum(gain > HOPELESS for gain in self._gains.values())
            rivals = (other for other in self._gains if self._sensors(other) == self._sensors(tree))
            self._weigh([tree, *islice(rivals, max(self._least_rivals, min(hopeful, SHORTLIST)))])
            better = self.ranking().index[0]
        if better in self._visited or last:
            return False
        self._tree = better
        return True

    def ranking(self) -> pd.DataFrame:
        return to_ranking(self._weighed, [self._connections.graph.prior(tree) for tree in self._weighed])

    def probabilities(self, ranking: pd.DataFrame) -> np.ndarray:
        """Of the connections: from the full evidence where there is one, else from the quick score."""
        best, share = ranking.index[0], ranking.probability.clip(lower=1e-300)
        log_odds = np.log(share / share.iloc[0]).to_dict()
        quick = {tree: gain + log_odds[self._tree] for tree, gain in self._gains.items() if gain > HOPELESS}
        rivals = {tree: odds for tree, odds in (quick | log_odds).items() if tree != best}
        return connection_probability(self._connections.graph, best, rivals)

    def candidate(self, tree: Edges) -> Candidate:
        """The tree's net, whose new lines come last."""
        net, table = self._connections.to_net(tree), self._connections.table
        surveyed = table.surveyed[table.index.isin(tree) & ~table.recorded]
        std = np.r_[np.zeros(len(net.line) - len(surveyed)), np.where(surveyed, 0, UNSURVEYED_LENGTH_STD)]
        length_std = pd.Series(std.clip(self._assumptions.length_std), net.line.index)
        return Candidate("", net, replace(self._assumptions, length_std=length_std))

    def _sensors(self, tree: Edges) -> list[int]:
        """By source, whether it has no voltage meter, one or more. Full evidences compare only where that agrees."""
        graph, root = self._connections.graph, np.array(Forest(self._connections.graph, tree).root)
        nodes = np.unique(self._connections.series.sensor_node)
        return np.bincount(root[nodes], minlength=graph.n_roots).clip(max=2).tolist()

    def _weigh(self, trees: list[Edges]) -> None:
        new = [tree for tree in trees if tree not in self._weighed]
        self._weighed.update(zip(new, self._judge.weigh(map(self.candidate, new)), strict=True))
