"""Which loops are estimated as closed rings, and what is said of the others.

A mesh is a set of loops that share branches. It is estimated whole or not at all.
"""

from dataclasses import replace

import networkx as nx

from ..findings import Finding, listing
from .topology import Branch, Tree

MAX_RINGS = 20  # in one mesh; a low-voltage map with more has most likely lost its open points
GRID = -1  # the node above all sources
FIND_THEM = (
    "If switches there are open in the field, open them in the net; find_open_points finds them from the readings."
)


def cut_rings(tree: Tree) -> Tree:
    """The tree with each closing branch of a ring as a further leaf, which is tied to the node where it really ends."""
    if not tree.closing:
        return tree
    on_rings = {id(branch) for mesh in _meshes(tree) for branch in mesh}
    cut = replace(tree, buses=list(tree.buses), parent=list(tree.parent), closing=[], ties=[])
    cut.branches = [replace(branch, meshed=False) if id(branch) in on_rings else branch for branch in tree.branches]
    for a, b, branch in tree.closing:
        if id(branch) not in on_rings:
            cut.closing.append((a, b, branch))
            continue
        cut.ties.append((len(cut.buses), b))
        cut.buses.append([])
        cut.parent.append(a)
        cut.branches.append(replace(branch, meshed=False))
    return cut


def _meshes(tree: Tree) -> list[list[Branch]]:
    """Those within one station and within the limit, whose every branch has one impedance to find."""
    graph = nx.Graph()
    edges = [*zip(tree.parent[1:], range(1, len(tree.parent)), tree.branches[1:], strict=True), *tree.closing]
    graph.add_edges_from((a, b, {"branch": branch}) for a, b, branch in edges if a != b)
    fed = {source.bus for source in tree.sources}
    graph.add_edges_from((GRID, node) for node, buses in enumerate(tree.buses) if fed.intersection(buses))
    meshes = []
    for nodes in nx.biconnected_components(graph):
        branches = [branch for *_, branch in graph.subgraph(nodes).edges(data="branch")]
        if GRID not in nodes and 0 < len(branches) - len(nodes) + 1 <= MAX_RINGS and not any(b.mixed for b in branches):
            meshes.append(branches)
    return meshes


def describe_loops(tree: Tree, cut: Tree, rings_allowed: bool) -> list[Finding]:
    """Of a tree, and of what `cut_rings` made of it."""
    findings, skipped = [], cut.meshed_lines
    if rings := sorted(set(tree.meshed_lines) - set(skipped)):
        message = (
            f"The net has closed rings through {listing('line', rings)}, and the estimate takes them to be closed. "
            f"{FIND_THEM}"
        )
        findings.append(Finding("closed_ring", "info", message, lines=tuple(rings)))
    if skipped:
        message = (
            f"The flow through {listing('line', skipped)} is unknown, since {_cause(cut, rings_allowed)}. These are "
            f"skipped, and the lines around them are estimated from where they branch off. {FIND_THEM}"
        )
        findings.append(Finding("meshed", "warning", message, lines=tuple(skipped)))
    return findings


def _cause(cut: Tree, rings_allowed: bool) -> str:
    stations = sorted({source.bus for source in cut.sources})
    branches = [*cut.branches, *(branch for *_, branch in cut.closing)]
    causes = {
        f"lines tie the sources at {listing('bus', stations)} together": not set(stations) <= set(cut.buses[0]),
        "parallel elements differ in their type": any(branch.mixed for branch in branches),
        "a line ends where it begins": any(a == b for a, b, _ in cut.closing),
        "only Posterior estimates closed rings": not rings_allowed and bool(cut.closing),
    }
    return ", and ".join(cause for cause, holds in causes.items() if holds) or f"a mesh has more than {MAX_RINGS} rings"
