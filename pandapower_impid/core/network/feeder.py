"""One feeder, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...findings import refusal
from ..arrays import Bools, Complexes, Floats, Ints

MAX_UNKNOWNS = 6000  # numbers in the chain impedances of what is fitted as one; the normal matrix is its square

UNKNOWN_LENGTH_STD = 0.05  # the `length_std` of an unknown length, which then only sets the makers' tolerance
MAPPED_LENGTH_STD = 0.1  # relative; the margins of the screening allow for so much

PAIR_NAMES = ("ab", "bc", "ca")

IN_THE_DROP = np.array([2, 0.6, 1, 0.3])
"""The weights of r, x, r0 and x0 in a household's voltage drop: r + x tan phi, of the loop if there are phases."""


@dataclass(frozen=True)
class Library:
    """The cable types that some line of a feeder may have."""

    names: tuple[str, ...]  # (K,)
    ohm_per_km: Floats  # (K, D), at 20 degrees C
    spread: Floats  # (K, D) relative standard deviation of assumed values; 0 where the type states them
    siemens_per_km: Complexes  # (K, S) shunt admittance
    family: Ints  # (K,) the first of the types that are near-identical to this one


@dataclass(frozen=True)
class Lines:
    """The lines to identify, chain by chain and from the root outwards."""

    label: Ints  # (L,) index in net.line
    km: Floats  # (L,) length over number of parallel systems, so that impedance = km * ohm_per_km
    shunt_km: Floats  # (L,) length times number of parallel systems
    length_std: Floats  # (L,) relative
    length_spread: Floats  # (L,) 0 if the length is known; else `km` is a guess, and this the spread of its logarithm
    heating: Floats  # (L,) resistance at operating temperature over that at 20 degrees C
    allowed: Bools  # (L, K) the line's own library
    pinned: Bools  # (L,) the user vouches for the one allowed type
    record: Ints  # (L,) recorded type, or NO_TYPE
    recorded_ohm: Floats  # (L, D) as the net has it; may be NaN or a placeholder
    recorded_siemens: Complexes  # (L, S)
    stub_siemens: Complexes  # (L, S) charging of unloaded lines that branch off at the line's far end

    @property
    def unknown_length(self) -> Bools:
        return self.length_spread > 0

    @property
    def leeway(self) -> Floats:
        """(L,) the factor by which a guessed or a rough length may well be off, either way; 1 for one from a map."""
        return np.exp(2 * np.maximum(self.length_spread, self.length_std - MAPPED_LENGTH_STD))


@dataclass(frozen=True)
class Feeder:
    """A tree of chains. Node 0 is the root, and chain c runs from node `upstream[c]` <= c to node c + 1.

    A chain is a run of lines that carry the same flow, so the readings see only their sum. A chain without lines
    is a branch that is not identified: a switch with an impedance, or a part of a loop that is skipped. A ring that is
    estimated is cut open: its closing chain ends at a leaf, which is tied to the node that it really is.

    On three wires, customers lie between two conductors. Currents in the pairs ab, bc and ca lower the voltage of ab by
    3 z1 (i_ab - i_0), where i_0 is their mean. In per unit, the pairs are thus the phases of lines with z0 = 0.
    """

    root_bus: int
    vn_kv: float
    upstream: Ints  # (n,)
    first_line: Ints  # (n + 1,) chain c holds lines first_line[c]:first_line[c + 1]
    fixed_ohm: Floats  # (n, D) impedance of a chain without lines; 0 for the others
    meshed: Bools  # (n,) on a skipped loop: its flow is unknown, so the voltage level at its far end is too
    ties: Ints  # (R, 2) the two nodes at the cut of each ring
    node_siemens: Complexes  # (n + 1, S) shunts that belong to no line in `lines`
    source_ohm: Complexes  # (2,) negative- and zero-sequence impedance behind the root
    lines: Lines
    library: Library
    three_wire: bool = False  # no neutral: the phases are the three pairs, and D is 2

    @property
    def n_chains(self) -> int:
        return len(self.upstream)

    @property
    def n_lines(self) -> int:
        return len(self.lines.km)

    @property
    def n_parts(self) -> int:
        """D, the numbers in an impedance."""
        return self.fixed_ohm.shape[1]

    @property
    def n_phases(self) -> int:
        return 3 if self.three_wire or self.has_neutral else 1

    @property
    def has_neutral(self) -> bool:
        """Whether impedances have a zero sequence."""
        return self.n_parts == 4

    @property
    def phase_names(self) -> tuple[str, ...]:
        """By number; the last is that of all phases together."""
        return (*PAIR_NAMES, "") if self.three_wire else ("a", "b", "c", "")

    @property
    def meter_volts(self) -> float:
        """What 1 pu is at a customer's terminals."""
        return self.vn_kv * 1e3 / (1 if self.three_wire else 3**0.5)

    @property
    def in_series(self) -> Floats:
        """(D,) what one ohm in each phase adds to an impedance."""
        return 1.0 * (np.arange(self.n_parts) % 2 == 0)

    @cached_property
    def chain(self) -> Ints:
        """(L,) the chain of each line."""
        return np.repeat(np.arange(self.n_chains), np.diff(self.first_line))

    @cached_property
    def path(self) -> Bools:
        """(n + 1, n) whether a chain lies between the root and a node: the paper's incidence matrix A."""
        path = np.zeros((self.n_chains + 1, self.n_chains), bool)
        for chain, node in enumerate(self.upstream):
            path[chain + 1] = path[node]
            path[chain + 1, chain] = True
        return path

    @cached_property
    def loops(self) -> Floats:
        """(R, n) 1 or -1 for the chains of each ring, by their direction around it."""
        if not len(self.ties):
            return np.zeros((0, self.n_chains))
        return self.path[self.ties[:, 0]].astype(float) - self.path[self.ties[:, 1]]

    @cached_property
    def anchor(self) -> Ints:
        """(n + 1,) the node that a node's voltage drop is counted from: the root, or where its branch leaves a loop."""
        anchor = np.zeros(self.n_chains + 1, int)
        for chain, node in enumerate(self.upstream):
            anchor[chain + 1] = chain + 1 if self.meshed[chain] else anchor[node]
        return anchor

    @cached_property
    def ohm_scale(self) -> Floats:
        """(L, D) the factor from a type's per-km values to a line's impedance."""
        scale = np.repeat(self.lines.km[:, None], self.n_parts, axis=1)
        scale[:, ::2] *= self.lines.heating[:, None]
        return scale

    @cached_property
    def type_ohm(self) -> Floats:
        """(L, K, D) the impedance that each line would have with each type."""
        return self.ohm_scale[:, None] * self.library.ohm_per_km

    @cached_property
    def typical_ohm(self) -> Floats:
        """(n, D) with the geometric mean of each line's candidates."""
        allowed = self.lines.allowed[:, :, None]
        return self.chain_ohm(np.exp((np.log(self.type_ohm.clip(1e-12)) * allowed).sum(1) / allowed.sum(1)))

    def check_size(self) -> None:
        """Before it is fitted or analysed as one."""
        if self.fixed_ohm.size > MAX_UNKNOWNS:
            message = (
                f"The feeder at bus {self.root_bus} has {self.n_chains} sections between forks and meters that would "
                f"have to be solved as one; the limit is {MAX_UNKNOWNS // self.n_parts}. Only an estimate with "
                "Posterior takes more, in parts: it needs branches without rings and, on one cable, phase labels."
            )
            raise refusal("limit_exceeded", message, buses=(self.root_bus,))

    def chain_ohm(self, line_ohm: Floats) -> Floats:
        """(n, D) chain impedances from (L, D) line impedances."""
        total = self.fixed_ohm.copy()
        np.add.at(total, self.chain, line_ohm)
        return total

    def line_siemens(self, probability: Floats) -> Complexes:
        """(L, S) expected shunts under (L, K) type probabilities; what they leave open stays as recorded."""
        of_types = self.lines.shunt_km[:, None] * (probability @ self.library.siemens_per_km)
        return of_types + (1 - probability.sum(1, keepdims=True)) * self.lines.recorded_siemens
