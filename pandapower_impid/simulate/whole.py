"""Exact readings of a net that is solved as a whole: customers, roots and monitors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
import pandas as pd

from ..adapters.topology import CONSUMERS, Tree
from ..core.arrays import Complexes, Ints
from ..core.kernels.threads import blocks
from ..findings import listing, refusal
from ..tables import Net, in_service
from .area import Area, Exact, Scenario, no_solution
from .circuit import Builder, Island
from .customers import PAIRS, PHASES, Choice, check_length, chosen, consumption, customers_at, homes
from .households import MINUTES
from .meters import ByBus, by_bus
from .nodal import Probe, power_flow

MONITORS = ("power", "total", "current")
MAX_SINGLE_PHASE_MW = 0.023  # a 100 A fuse at 230 V
MAX_LOADS = 5000  # of one island; the matrix between them then takes 400 MB
TAP_CHANGES_A_DAY = 6


@dataclass(frozen=True)
class Wiring:
    """See `simulate_measurements`."""

    earthing_ohm: ByBus[float] | None = None
    three_wire: bool = False
    three_phase: Choice = 0.0
    source_unbalance: float = 0.0
    tap_step: float = 0.0
    monitors: Mapping[tuple[str, int], str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("source_unbalance", "tap_step"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) <= 0.1:
                raise refusal("bad_option", f"{name} must lie in 0 to 0.1 (0.01 is 1 %), not {value!r}.")
        if self.three_wire and self.earthing_ohm is not None:
            raise refusal("bad_option", "A three-wire grid has no neutral to earth. Drop earthing_ohm or three_wire.")
        if not isinstance(self.monitors, Mapping) or not all(
            isinstance(key, tuple) and len(key) == 2 and kind in MONITORS for key, kind in self.monitors.items()
        ):
            message = f'monitors must map ("line", index) or ("trafo", index) to one of {MONITORS}.'
            raise refusal("bad_option", message)

    @property
    def needs_phases(self) -> bool:
        some_three_phase = bool(self.three_phase) if np.isscalar(self.three_phase) else True
        return self.earthing_ohm is not None or self.three_wire or some_three_phase or self.source_unbalance > 0

    @property
    def needs_whole_net(self) -> bool:
        return self.needs_phases or self.tap_step > 0 or bool(self.monitors)


def whole_areas(net: Net, trees: list[Tree], scenario: Scenario, wiring: Wiring) -> list[Area]:
    """One for each island with a customer."""
    builder = Builder(net, trees, 4 if wiring.earthing_ohm is not None else 3 if scenario.unbalanced else 1)
    islands, node_of = list(builder.islands()), builder.node_of
    buses = {int(bus) for name in CONSUMERS for bus in in_service(net, name).get("bus", ())}
    customers = customers_at(net, buses, PAIRS if wiring.three_wire else PHASES)
    rule = "be a positive number of ohms"
    earthing = by_bus(net.bus.index, "earthing_ohm", wiring.earthing_ohm, np.inf, _is_positive, rule)
    customers = customers.join(net.bus.vn_kv).join(earthing.rename("earthing_ohm"))
    supplied = [np.array([node_of.get(bus) in island.circuit for bus in customers.index], bool) for island in islands]
    candidates = customers.index[np.any(supplied, axis=0)] if islands else customers.index[:0]
    named = chosen("three_phase", wiring.three_phase, candidates.to_numpy(), scenario.extra)
    large = (customers.load_mw > MAX_SINGLE_PHASE_MW) | (customers.vn_kv > 1)
    customers["three_phase"] = (customers.index.isin(named) | large) & scenario.unbalanced

    areas, idle = [], set(wiring.monitors)
    for island, inside in zip(islands, supplied, strict=True):
        if len(own := customers[inside]):
            for bus, ohm in own.earthing_ohm[own.vn_kv <= 1].items():
                builder.earth(island, bus, ohm)
            roots = [s.bus for tree in trees for s in tree.sources if node_of[s.bus] in island.circuit]
            areas.append(_Study(builder, island, own, list(dict.fromkeys(roots)), scenario, wiring).area())
            idle -= island.terminals.keys()
    if idle:
        names = sorted(f"{element} {label}" for element, label in idle)
        raise refusal("bad_option", f"There is no live line or trafo for the {listing('monitor', names)}.")
    return areas


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and float(value) > 0


@dataclass
class _Study:
    """An island's sensors are its loads, then the roots' voltages that no load shows, then its monitors."""

    builder: Builder
    island: Island
    customers: pd.DataFrame
    roots: list[int]
    scenario: Scenario
    wiring: Wiring

    def __post_init__(self) -> None:
        self.phases = range(3 if self.scenario.unbalanced else 1)
        self.loads = [
            (row.Index, phase)
            for row in self.customers.itertuples()
            for phase in (self.phases if row.three_phase else [row.phase * self.scenario.unbalanced])
        ]
        if len(self.loads) > MAX_LOADS:
            message = f"At most {MAX_LOADS} loads are solved together; bus {self.island.source_bus} feeds more."
            raise refusal("limit_exceeded", message)
        check_length(self.scenario.days, len(self.customers))
        unseen = [(bus, phase) for bus in self.roots for phase in self.phases if (bus, phase) not in self.loads]
        self.points = self.loads + unseen
        self.monitors = {key: kind for key, kind in self.wiring.monitors.items() if key in self.island.terminals}
        self.kv_per_pu = np.array(
            [self._rated_kv(bus) / (1 if self._paired(bus) else 3**0.5) for bus, _ in self.points]
        )

    def _rated_kv(self, bus: int) -> float:
        return self.builder.net.bus.vn_kv[bus]

    def _paired(self, bus: int) -> bool:
        return self.wiring.three_wire and self._rated_kv(bus) <= 1

    def area(self) -> Area:
        rows = [{"bus": bus, "phase": (PAIRS if self._paired(bus) else PHASES)[phase]} for bus, phase in self.points]
        for (element, label), kind in self.monitors.items():
            bus, phases = self.island.terminals[element, label].bus, PHASES[: len(self.phases)]
            rows += [{"bus": bus, "phase": phase, element: label} for phase in ([None] if kind == "total" else phases)]
        elements = sorted({element for element, _ in self.wiring.monitors})
        sensors = pd.DataFrame(rows, columns=["bus", *["phase"] * self.scenario.unbalanced, *elements])
        place = np.arange(len(sensors))
        volts = np.r_[1e3 * self.kv_per_pu, np.ones(len(sensors) - len(self.points))]
        at_root = sensors.bus.isin(self.roots).to_numpy()
        return Area(
            sensors.astype(dict.fromkeys(elements, "Int64")), volts, place < len(self.loads), at_root, self.solve
        )

    def solve(self, minutes: Ints) -> Exact:
        s_mva, sources = self._powers(minutes), self._sources(minutes)
        voltages = [self._voltage(bus, phase, self._paired(bus)) for bus, phase in self.points]
        patterns = [self.island.positive, self.island.negative]
        response = self.island.circuit.response(voltages[: len(self.loads)], patterns, [*voltages, *self._probes()])
        copies = 3 / len(self.phases)  # of each phase that is solved
        seen = np.vstack([power_flow(response, s_mva[b] / copies, sources[b]) for b in blocks(len(minutes), 512)])
        if np.isnan(seen).any():
            raise no_solution(self.island.source_bus)

        blank = np.full((len(minutes), 1), complex(np.nan, np.nan))
        s = [s_mva, blank.repeat(len(self.points) - len(self.loads), axis=1)]
        i = [blank.real.repeat(len(self.points), axis=1)]
        ends = seen[:, len(self.points) :].reshape(len(minutes), len(self.monitors), 2, len(self.phases))
        for kind, (kv, ka) in zip(self.monitors.values(), ends.transpose(1, 2, 0, 3), strict=True):
            flow = copies * kv * ka.conj()
            s.append({"power": flow, "total": flow.sum(1, keepdims=True), "current": flow * blank}[kind])
            i.append(np.abs(ka if kind == "current" else s[-1] * blank))
        exact = Exact(np.hstack(s), np.full(np.hstack(i).shape, np.nan), np.hstack(i))
        exact.vm_pu[:, : len(self.points)] = np.abs(seen[:, : len(self.points)]) / self.kv_per_pu
        return exact if "current" in self.wiring.monitors.values() else Exact(exact.s_mva, exact.vm_pu)

    def _voltage(self, bus: int, phase: int, paired: bool = False) -> Probe:
        first = self.island.circuit.unknown(self.builder.node_of[bus])
        return [(first + phase, 1), (first + (phase + 1) % 3, -1)] if paired else [(first + phase, 1)]

    def _probes(self) -> Iterator[Probe]:
        """Of each monitor, the voltages and then the currents."""
        for key in self.monitors:
            terminal = self.island.terminals[key]
            yield from (self._voltage(terminal.bus, phase) for phase in self.phases)
            yield from terminal.current

    def _powers(self, minutes: Ints) -> Complexes:
        """(minutes, loads). A three-phase customer's draw is shared out anew each hour, and its export evenly."""
        s_mva, columns = consumption(self.customers, self.scenario, minutes), []
        for s, size, spread in zip(s_mva.T, homes(self.customers), self.customers.three_phase, strict=True):
            if spread:
                shares = self.scenario.extra.dirichlet([size] * 3, 24 * self.scenario.days)[minutes // 60]
                columns.append(s[:, None] * np.where(s.real[:, None] < 0, 1 / 3, shares))
            else:
                columns.append(s[:, None])
        return np.hstack(columns)

    def _sources(self, minutes: Ints) -> Complexes:
        """(minutes, 2) factors on the positive and the negative sequence, the same for all of the island's grids."""
        hours, days, extra = minutes / 60, self.scenario.days, self.scenario.extra
        offset = self.scenario.rng.uniform(0, 2 * np.pi, (2, len(self.phases)))[:, 0]
        swing = 0.8 * np.sin(hours * 2 * np.pi / 24 + offset[0]) + 0.2 * np.sin(hours * 1.7 + offset[1])
        changes = np.sort(extra.uniform(0, days * MINUTES, TAP_CHANGES_A_DAY * days))
        positions = extra.choice([-1, 1], len(changes) + 1) * (np.arange(len(changes) + 1) % 2)
        level = (
            1 + self.scenario.root_swing * swing + self.wiring.tap_step * positions[np.searchsorted(changes, minutes)]
        )
        angle = extra.uniform(0, 2 * np.pi) + 0.5 * np.sin(hours * 0.9)
        return np.column_stack([level, level * self.wiring.source_unbalance * np.exp(1j * angle)])
