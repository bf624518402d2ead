"""A balanced power flow for many cases that differ from a solved net by one added power each.

It is the implicit Z-bus Gauss method on the admittances that pandapower has built, so loops, switches and
transformers need no code here. With V0 the solved voltages and S0 the powers fed in, the change dV obeys

    Y dV = conj(S / (V0 + dV)) - conj(S0 / V0)

at all nodes but the slacks. One factorisation of Y serves all cases and iterations.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..core.arrays import Complexes, Floats, Ints
from ..core.kernels.threads import blocks
from ..tables import Net, in_service, numbers, rated_kv, table

# Elements that hold a voltage, or whose loading is not that of one branch
UNSUITED = ("gen", "xward", "dcline", "svc", "tcsc", "ssc", "vsc", "trafo3w")
TOLERANCE_PU = 1e-5  # of the last step; each step is about a tenth of the one before
MAX_ITERATIONS = 40
VALUES_AT_ONCE = 2**18  # nodes times cases; 4 MB, so that they stay in the processor's cache


def suits(net: Net) -> bool:
    """Whether the net has only slacks, constant powers and fixed admittances."""
    return not (any(len(in_service(net, name)) for name in UNSUITED) or has_voltage_dependent_loads(net))


def has_voltage_dependent_loads(net: Net) -> bool:
    loads = in_service(net, "load")
    return any(numbers(loads, column, 0).any() for column in loads.filter(regex="^const_[zi]_"))


@dataclass(frozen=True)
class Solved:
    """A net after `runpp`, in pu, with the N nodes of that power flow.

    Its V *values* are the voltage of each bus, and then the loading in per cent of each line and transformer.
    """

    admittance: Any  # (N, N) sparse
    v: Complexes  # (N,)
    part: Ints  # (N,) the same for nodes that are joined other than through a slack; -1 for a slack
    node: Ints  # (buses,) N if the bus is not supplied
    ends: tuple[Any, Any]  # (V, N) sparse; a value is the larger magnitude of their two products with v
    sn_mva: float

    @classmethod
    def of(cls, net: Net) -> "Solved":
        inner, lookups = net._ppc["internal"], net._pd2ppc_lookups
        admittance, count = sparse.csr_array(inner["Ybus"]), len(inner["V"])
        free = np.setdiff1d(np.arange(count), inner["ref"])
        part = np.full(count, -1)
        part[free] = sparse.csgraph.connected_components(admittance[free][:, free] != 0)[1]
        node = np.minimum(lookups["bus"][net.bus.index], count)
        voltages = sparse.eye_array(count + 1, count, format="csr")[node]
        rows = np.concatenate([np.arange(*lookups["branch"].get(name, (0, 0))) for name in ("line", "trafo")])
        live = sparse.eye_array(len(inner["branch_is"]), format="csr")[rows][:, inner["branch_is"]]
        first, second = (
            sparse.vstack([voltages, sparse.diags_array(percent) @ live @ inner[currents]], "csr")
            for percent, currents in zip(_percent_per_pu(net), ("Yf", "Yt"), strict=True)
        )
        return cls(admittance, inner["V"], part, node, (first, second), float(net.sn_mva))

    def values(self, buses: Ints, s_mva: Complexes, wanted: Ints) -> Floats:
        """(cases, wanted) with the (cases,) consumptions added at the buses, by position. NaN without a solution."""
        nodes = np.flatnonzero(np.isin(self.part, self.part[self.node[buses]]) & (self.part >= 0))
        ends = [(rows @ self.v, rows[:, nodes]) for rows in (end[wanted] for end in self.ends)]
        rows = self.admittance[nodes]
        factors, current = splu(rows[:, nodes].tocsc()), rows @ self.v
        found = np.empty((len(buses), len(wanted)))
        for cases in blocks(len(buses), max(VALUES_AT_ONCE // max(len(nodes), 1), 1)):
            added = (nodes[:, None] == self.node[buses[cases]]) * s_mva[cases] / self.sn_mva
            change = _iterate(factors, self.v[nodes, None], current[:, None], added)
            found[cases] = np.maximum(*(np.abs(base[:, None] + end @ change) for base, end in ends)).T
        return found


def _iterate(factors: Any, v: Complexes, current: Complexes, added: Complexes) -> Complexes:
    """(nodes, cases) the change of the voltages."""
    fed, change = v * current.conj() - added, np.zeros_like(added)
    for _ in range(MAX_ITERATIONS):
        before, change = change, factors.solve((fed / (v + change)).conj() - current)
        step = change - before
        if (settled := (step.real**2 + step.imag**2).max(0, initial=0) < TOLERANCE_PU**2).all():
            break
    return np.where(settled, change, np.nan)


def _percent_per_pu(net: Net) -> Floats:
    """(2, lines + transformers) the loading that 1 pu of current makes at either end; 0 without a rating."""
    factors, vn_kv = [], rated_kv(net)
    for name, ends in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
        frame = table(net, name)
        bus_kv = np.array([vn_kv.reindex(frame.get(f"{end}_bus", [])) for end in ends])
        if name == "line":
            rated_mva = 3**0.5 * bus_kv * numbers(frame, "max_i_ka")
        else:
            rated_mva = numbers(frame, "sn_mva") * bus_kv / [numbers(frame, f"vn_{end}_kv") for end in ends]
        rated_mva *= numbers(frame, "df", 1) * numbers(frame, "parallel", 1)
        factors.append(np.divide(100 * net.sn_mva, rated_mva, out=np.zeros_like(rated_mva), where=rated_mva > 0))
    return np.hstack(factors)
