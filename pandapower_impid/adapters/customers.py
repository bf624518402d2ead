"""What the net says of its customers, whether or not they have a meter."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.measurement.meters import NO_PHASE
from ..readings.tables.labels import loosely, text_of
from ..tables import Net, in_service, numbers, texts

_PHASES = {name: at for names in ("a b c", "l1 l2 l3", "1 2 3", "r s t") for at, name in enumerate(names.split())}


@dataclass(slots=True)
class Customers:
    """The elements on one bus."""

    loads: frozenset[str] = frozenset()  # their names, spelled `loosely`
    generators: frozenset[str] = frozenset()
    demand_mw: float = 0.0
    generation_mw: float = 0.0
    phases: tuple[int, ...] = ()  # of each load; NO_PHASE for one on several, or on an unknown one

    @property
    def phase(self) -> int:
        return self.phases[0] if len(set(self.phases)) == 1 else NO_PHASE

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the names of the fields, which take most of the time."""
        return Customers, (self.loads, self.generators, self.demand_mw, self.generation_mw, self.phases)


def customers_by_bus(net: Net) -> dict[int, Customers]:
    found: dict[int, Customers] = defaultdict(Customers)
    for kind in ("load", "asymmetric_load", "sgen", "asymmetric_sgen", "storage"):
        if not len(elements := in_service(net, kind)):
            continue
        powers = ("p_a_mw", "p_b_mw", "p_c_mw") if kind.startswith("asymmetric") else ("p_mw",)
        stated = np.column_stack([numbers(elements, power, 0) for power in powers])
        phases = [_PHASES.get(name.strip().lower().removesuffix(".0"), NO_PHASE) for name in texts(elements, "phase")]
        is_load, generates = kind.endswith("load"), kind.endswith("sgen")
        if len(powers) == 3:
            phases = np.where(np.count_nonzero(stated, axis=1) == 1, np.abs(stated).argmax(1), phases).tolist()
        names = texts(elements, "name")
        spelled = {name: {loosely(text_of(name))} for name in set(names)}
        rows = elements.get("bus", ()), names, np.abs(stated.sum(1)).tolist(), phases
        for bus, name, mw, phase in zip(*rows, strict=True):
            held = found[int(bus)]
            held.demand_mw += mw * (not generates)
            held.generation_mw += mw * generates
            if is_load:
                held.loads |= spelled[name]
                held.phases += (phase,)
            else:
                held.generators |= spelled[name]
    return dict(found)
