"""A net, its readings and the assumptions about them, checked and cut into feeders."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from ..collector import collector_paused
from ..core.measurement.model import Model
from ..findings import Finding, ImpidError, listing, refusal
from ..readings import bind
from ..tables import Net, in_service
from .assumptions import Assumptions
from .feeders import LineData, Placement, build_feeder, mark_unlike_parallels
from .lengths import describe_lengths, with_drawn_lengths
from .library import make_catalogue
from .meters import build_meters
from .monitors import placed_monitors
from .net_checks import check_feeder, check_tables, check_tree, describe_tree, possible_split_phase, untested_records
from .rings import FIND_THEM, cut_rings, describe_loops
from .substations import Substations
from .topology import Tree, consumer_buses, find_sources, find_trees, fuse_buses


@dataclass
class Part:
    """One tree of a study. It has a model if there is something to identify."""

    root_bus: int
    left_out: dict[int, tuple[str, str]]  # status and reason by line, for all lines until the model says more
    findings: list[Finding] = field(default_factory=list)
    model: Model | None = None
    placement: Placement | None = None
    timezone: Any = None

    def skip(self, findings: list[Finding] | tuple[Finding, ...]) -> None:
        """Give up the lines that were to be identified, for the first error among the findings."""
        self.findings += findings
        self.model = None
        reason = next(f.code for f in findings if f.severity == "error").replace("_", " ")
        lines = self.left_out if self.placement is None else self.placement.line.tolist()
        self.left_out |= dict.fromkeys(lines, ("skipped", reason))
        self.placement = None


class Study:
    """Raises `ImpidError`, with all the causes it can see, if the input as a whole is unusable.

    Without `rings`, the lines on every loop are skipped.
    """

    def __init__(self, net: Net, meas: Any, assumptions: Assumptions, rings: bool = True) -> None:
        check_tables(net)
        net, drawn = with_drawn_lengths(net)
        self.net, self.assumptions = net, assumptions
        errors: list[Finding] = []
        try:
            self.readings = bind(meas, net)
        except ImpidError as error:
            errors += error.findings
        try:
            self.catalogue = make_catalogue(
                net, assumptions.library, assumptions.zero_sequence_ratio, assumptions.zero_sequence_std
            )
        except ImpidError as error:
            errors += error.findings
        if errors:
            raise ImpidError(*errors)
        self._cut_up(drawn, rings)
        self.readings.regroup({bus: tree.root_bus for tree in self.trees for bus in tree.all_buses})
        self.findings[:0] = self.readings.findings

    @collector_paused()
    def _cut_up(self, drawn: Any, rings: bool) -> None:
        net, assumptions = self.net, self.assumptions
        self.all_trees = find_trees(net)
        self.trees = [tree for tree in self.all_trees if tree.lines]
        if not self.trees:
            message = "No line in service is connected to an ext_grid or a transformer. Add one where the net is fed."
            raise refusal("no_root", message)
        self.line_data = LineData.of(net, assumptions, self.readings.phased, drawn)
        self._drawn = set(drawn.tolist())
        self._consumers = consumer_buses(net)
        self._metered = set(self.readings.buses.tolist())
        self._stations = Substations(net, self.readings, self.trees, assumptions.power_factor)
        self.findings = [*self._unsupplied(), *self.catalogue.findings, *possible_split_phase(net, self.trees)]
        self._cut: dict[int, Tree] = {}  # by root bus
        for tree in self.trees:
            mark_unlike_parallels(tree, self.line_data, self.catalogue)
            cut = self._cut[tree.root_bus] = cut_rings(tree) if rings else tree
            if any(bus in self._metered for node in tree.buses[1:] for bus in node):
                self.findings += describe_loops(tree, cut, rings)

    def only(self, trees: list[Tree]) -> "Study":
        """What it takes to make the parts of these trees. Neither its size nor its making grows with the net."""
        own = copy.copy(self)
        own.trees, own.all_trees, own.findings, own._metered = trees, trees, [], set()
        own._cut = {tree.root_bus: self._cut[tree.root_bus] for tree in trees}
        own._stations, own.net, own.readings = self._stations.only(trees)
        lines = dict.fromkeys(chain.from_iterable(tree.lines + [line for _, line in tree.open_ended] for tree in trees))
        own.line_data, own.catalogue = self.line_data.only(lines), self.catalogue.only(lines)
        own._drawn = self._drawn.intersection(lines)
        own._consumers = self._consumers.intersection(chain.from_iterable(tree.all_buses for tree in trees))
        own.assumptions = replace(self.assumptions, library=None, length_std=0.0, temperature_c=None)  # applied by now
        return own

    def parts(self) -> Iterator[Part]:
        """The trees one by one; each one's readings are loaded only when it is asked for."""
        return map(self.part, self.trees)

    def part(self, tree: Tree) -> Part:
        part = Part(tree.root_bus, dict.fromkeys(tree.lines, ("unobserved", "no flow")))
        try:
            self._prepare(tree, part)
        except ImpidError as error:
            part.skip(error.findings)
        return part

    def outside_trees(self) -> dict[int, tuple[str, str]]:
        """Status and reason of every line, as they stand for a line in no tree."""
        return (
            dict.fromkeys(self.net.line.index, ("skipped", "out of service"))
            | dict.fromkeys(in_service(self.net, "line").index, ("skipped", "not supplied"))
            | {line: ("unobserved", "no flow") for tree in self.trees for _, line in tree.open_ended}
        )

    def _prepare(self, tree: Tree, part: Part) -> None:
        cut = self._cut[tree.root_bus]
        part.left_out |= dict.fromkeys(cut.meshed_lines, ("skipped", "mesh"))
        metered, unused = self._stations.metered(tree)
        part.findings += unused
        if not set(metered) - set(tree.buses[0]):
            part.left_out = dict.fromkeys(tree.lines, ("unobserved", "no readings"))
            message = f"No meter beyond the root of the feeder at bus {tree.root_bus} has readings. Add them to meas."
            part.findings.append(Finding("no_readings", "warning", message, buses=(tree.root_bus,)))
            return
        active = {*metered, *(bus for bus in tree.all_buses if bus in self._consumers)}
        check_tree(self.net, cut, self.line_data, active)
        part.findings += describe_tree(cut)
        table = self._stations.select(tree, metered)
        feeder, part.placement = build_feeder(self.net, cut, active, self.line_data, self.catalogue, table.three_wire)
        if not feeder.n_lines:
            return
        check_feeder(feeder)
        part.findings += self._assumed_zero_sequence() if feeder.has_neutral else []
        part.findings += untested_records(feeder, self.line_data)
        unknown = part.placement.line[feeder.lines.unknown_length[part.placement.position]]
        part.findings += describe_lengths(
            sorted(self._drawn.intersection(part.placement.line.tolist())), unknown.tolist()
        )

        table, feeds, unused = placed_monitors(table, tree, feeder, part.placement, self._consumers)
        meters, findings = build_meters(
            table,
            part.placement.node,
            self._consumers,
            self._stations.customers,
            feeder.upstream.tolist(),
            self.assumptions.power_factor,
            feeds,
            feeder.n_phases == 3,
        )
        part.findings += [*table.findings, *unused, *findings]
        part.timezone = getattr(table.time, "tz", None)
        model = Model(feeder, meters)
        if not len(model.sensors) or not model.seen[feeder.chain].any():
            message = (
                f"The feeder at bus {tree.root_bus} needs power readings, and voltage readings at two buses or more "
                "with loaded lines between them. Add them to meas."
            )
            if cut.meshed_lines and len(model.sensors) > 1:
                message = f"No line outside the loops of the feeder at bus {tree.root_bus} has meters on both sides."
                raise refusal("meshed", f"{message} {FIND_THEM}", buses=(tree.root_bus,))
            raise refusal("no_readings", message, buses=(tree.root_bus,))
        part.model = Model(feeder, meters)  # without the copies of the readings that these checks have cached

    def _unsupplied(self) -> list[Finding]:
        supplied = {bus for tree in self.trees for bus in tree.all_buses}
        node_of = fuse_buses(self.net)
        fed = {node_of.get(source.bus, -1) for source in find_sources(self.net)}
        buses = sorted(bus for bus in self._metered - supplied if node_of.get(bus) not in fed)
        message = (
            f"There are readings for {listing('bus', buses)}, which no source supplies in the net, so they are not "
            "used. Check the lines, switches and in_service flags there."
        )
        return [Finding("not_supplied", "warning", message, buses=tuple(buses))] if buses else []

    def _assumed_zero_sequence(self) -> list[Finding]:
        types = self.catalogue.types
        names = types.index[types.assumed_zero_sequence]
        if not len(names):
            return []
        r, x = self.assumptions.zero_sequence_ratio
        message = (
            f"There is no zero-sequence impedance for {listing('type', names, 4)}, so r0 = {r:g} r and x0 = {x:g} x "
            f"are assumed, give or take {self.assumptions.zero_sequence_std:.0%}. Add r0_ohm_per_km and "
            "x0_ohm_per_km to the types, or set zero_sequence_ratio."
        )
        return [Finding("assumed_zero_sequence", "info", message)]
