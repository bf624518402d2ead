"""Branch exchange: from one radial state of many candidate connections to a better one."""

import numpy as np

from ..arrays import Floats
from .graph import Edges, Forest, Graph
from .score import Score


def neighbours(forest: Forest) -> list[Edges]:
    """The forests one exchange away. Of those that the readings cannot tell apart, only the likeliest."""
    graph = forest.graph
    others = [forest.exchanged(closed, place[0]) for closed in forest.open for place in forest.places(closed).values()]
    best = {forest.loaded: forest.edges}
    for other in sorted(others, key=graph.prior, reverse=True):
        best.setdefault(Forest(graph, other).loaded, other)
    return list(best.values())[1:]


def gains_of_neighbours(score: Score, forest: Forest) -> dict[Edges, float]:
    """By how much each neighbour beats the forest, best first."""
    gains = {other: score.gain(forest, other) for other in neighbours(forest)}
    return dict(sorted(gains.items(), key=lambda pair: -pair[1]))


def improve(score: Score, start: Forest, gains: dict[Edges, float]) -> Forest:
    """Make the exchanges that gain, best first, as long as each is still possible and still gains."""
    forest = start
    for other in (other for other, gain in gains.items() if gain > 0):
        (closed,), (opened,) = other - start.edges, start.edges - other
        if closed not in forest.edges and any(opened in place for place in forest.places(closed).values()):
            edges = forest.exchanged(closed, opened)
            forest = Forest(forest.graph, edges) if score.gain(forest, edges) > 0 else forest
    return forest


def connection_probability(graph: Graph, best: Edges, log_odds: dict[Edges, float]) -> Floats:
    """(E,) that each connection carries load, from the odds of rival forests against the best one.

    Rivals that drop the same connection exclude each other; otherwise they are taken to be independent.
    """
    loaded, count = Forest(graph, best).loaded, len(graph.ends)
    changes = [(loaded - theirs, theirs - loaded) for theirs in (Forest(graph, other).loaded for other in log_odds)]
    odds = np.exp(np.minimum(list(log_odds.values()), 0))
    against, probability = np.zeros(count), np.zeros(count)
    for (lost, _), weight in zip(changes, odds, strict=True):
        against[list(lost)] += weight
    for (lost, gained), weight in zip(changes, odds, strict=True):
        probability[list(gained)] += weight / (1 + against[list(lost)].max(initial=weight))
    probability[list(loaded)] = 1 / (1 + against[list(loaded)])
    return probability.clip(max=1)
