"""A linear circuit of any shape with constant-power loads, by modified nodal analysis."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.arrays import Complexes, Floats
from ..core.kernels.threads import blocks

Probe = list[tuple[int, complex]]
"""A weighted sum of a circuit's unknowns, as (unknown, weight)."""

TOLERANCE = 1e-11  # relative change of a voltage in the last step
MAX_STEPS = 200


class Circuit:
    """The unknowns are the voltages of each node in kV and the currents of each branch in kA, `width` of each.

    A node's equations sum the currents that leave it. A branch's are ratio V_from - V_to = Z I, with its source's
    voltage in the place of the first term if it starts at no node.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self._first: dict[Hashable, int] = {}
        self._blocks: list[tuple[int, int, Complexes]] = []

    def __contains__(self, name: Hashable) -> bool:
        return name in self._first

    def unknown(self, name: Hashable) -> int:
        """The first of the unknowns, and of the equations, of a node or branch."""
        return self._first.setdefault(name, self.width * len(self._first))

    def shunt(self, node: Hashable, siemens: Complexes) -> None:
        self._add(node, node, siemens)

    def branch(
        self, name: Hashable, start: Hashable | None, end: Hashable, ohm: Complexes, ratio: Complexes | None = None
    ) -> None:
        one = np.eye(self.width, dtype=complex)
        self._add(name, name, -ohm)
        for node, weight in ((start, one if ratio is None else ratio), (end, -one)):
            if node is not None:
                self._add(name, node, weight)
                self._add(node, name, weight.conj().T)

    def _add(self, row: Hashable, column: Hashable, block: Complexes) -> None:
        self._blocks.append((self.unknown(row), self.unknown(column), block))

    def response(self, loads: Sequence[Probe], sources: Sequence[Probe], seen: Sequence[Probe]) -> Complexes:
        """(loads + sources, seen): what 1 kA drawn by each load, or each pattern of source voltages, adds to `seen`."""
        rows, columns, values = map(np.array, zip(*self._blocks, strict=True))
        down, across = np.indices((self.width, self.width))
        at = (rows[:, None, None] + down).ravel(), (columns[:, None, None] + across).ravel()
        matrix = sparse.csc_array((values.ravel(), at), dtype=complex)
        matrix.eliminate_zeros()
        factors, causes, effects = splu(matrix), self._stack([*loads, *sources]), self._stack(seen)
        return np.vstack([-(effects @ factors.solve(causes[b].toarray().T)).T for b in blocks(causes.shape[0], 128)])

    def _stack(self, probes: Sequence[Probe]) -> sparse.csr_array:
        rows, columns, weights = zip(*((k, *term) for k, probe in enumerate(probes) for term in probe), strict=True)
        return sparse.csr_array((weights, (rows, columns)), (len(probes), self.width * len(self._first)), complex)


def power_flow(response: Complexes, s_mva: Complexes, sources: Complexes | Floats) -> Complexes:
    """(T, seen) under (T, loads) powers and (T, sources) factors; NaN if there is no solution.

    The first of the probes seen must be the loads' own voltages. Their currents are iterated to a fixed point.
    """
    count = s_mva.shape[1]
    idle, own = sources @ response[count:], np.ascontiguousarray(response[:count, :count])
    kv = idle[:, :count]
    for _ in range(MAX_STEPS):
        ka = np.conj(s_mva / kv)
        before, kv = kv, idle[:, :count] + ka @ own
        if np.abs(kv / before - 1).max() < TOLERANCE:
            return np.hstack([kv, idle[:, count:] + ka @ response[:count, count:]])
    return np.full_like(idle, np.nan)
