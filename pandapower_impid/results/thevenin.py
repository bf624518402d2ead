"""The impedance between a tree's root and each of its buses, on rings too."""

from collections.abc import Callable

import numpy as np

from ..adapters.topology import Branch, Tree
from ..core.arrays import Complexes, Floats

LineOhm = Callable[[list[int]], Floats]
"""(samples, lines, D) the impedances of some lines; NaN where there is none."""

UNKNOWN = complex(np.nan, np.nan)


def from_root(tree: Tree, line_ohm: LineOhm) -> Complexes:
    """(samples, sequences, nodes)"""
    closing = [(a, b, branch) for a, b, branch in tree.closing if a != b]
    ohm = _branch_ohm([*tree.branches[1:], *(branch for *_, branch in closing)], line_ohm)
    return driving_point(tree.parent, [(a, b) for a, b, _ in closing], ohm)


def driving_point(parent: list[int], closing: list[tuple[int, int]], ohm: Complexes) -> Complexes:
    """(..., nodes) the diagonal of the bus impedance matrix, with node 0 as the reference.

    `ohm` (..., branches) holds the branch above each of the nodes 1, 2, ..., and then the `closing` ones. By mesh
    analysis, Z = p - m' M^-1 m: p is the sum along the tree, M the mesh impedance matrix, and m what the path shares
    with each mesh. A NaN reaches only the nodes whose current would pass through that branch.
    """
    path = np.zeros((len(parent), ohm.shape[-1]), np.int8)
    for node in range(1, len(parent)):
        path[node] = path[parent[node]]
        path[node, node - 1] = 1
    meshes = np.array([path[a] - path[b] for a, b in closing], float).reshape(len(closing), ohm.shape[-1])
    meshes[:, len(parent) - 1 :] = np.eye(len(closing))
    unknown = np.isnan(ohm).reshape(-1, ohm.shape[-1]).any(0)
    for _ in closing:
        unknown |= meshes[meshes[:, unknown].any(1)].any(0)
    ohm = np.where(unknown, 1, ohm)

    total = _summed_from_root(parent, ohm)
    if len(meshes := meshes[~meshes[:, unknown].any(1)]):
        for sample in np.ndindex(ohm.shape[:-1]):  # one by one, since all at once take samples x meshes x nodes
            shared = (in_mesh := meshes * ohm[sample]) @ path.T
            total[sample] -= (shared * np.linalg.solve(in_mesh @ meshes.T, shared)).sum(0)
    return np.where(path[:, unknown].any(1), UNKNOWN, total)


def _summed_from_root(parent: list[int], ohm: Complexes) -> Complexes:
    total = np.zeros((*ohm.shape[:-1], len(parent)), complex)
    for node in range(1, len(parent)):
        total[..., node] = total[..., parent[node]] + ohm[..., node - 1]
    return total


def _branch_ohm(branches: list[Branch], line_ohm: LineOhm) -> Complexes:
    """(samples, sequences, branches), each of all its lines and fixed elements in parallel."""
    parts = line_ohm([line for branch in branches for line in branch.lines])
    of_lines = (parts[..., ::2] + 1j * parts[..., 1::2]).transpose(0, 2, 1)
    siemens, first = np.zeros((*of_lines.shape[:2], len(branches)), complex), 0
    with np.errstate(all="ignore"):
        for at, branch in enumerate(branches):
            siemens[..., at] = (1 / of_lines[..., first : first + len(branch.lines)]).sum(2)
            first += len(branch.lines)
            if branch.fixed_ohm is not None:
                siemens[..., at] += 1 / (branch.fixed_ohm[::2] + 1j * branch.fixed_ohm[1::2])[: siemens.shape[1]]
        return np.reciprocal(siemens)
