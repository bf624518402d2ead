"""The flat arrays that the posterior's kernels work on.

    O  options of all chains    F  families of types    R  replicas    N = n D, the flattened chain impedances

Family F stands for a cable outside the library, and F + 1 for a chain without lines.
"""

from typing import NamedTuple

from ..arrays import Floats, Ints

ROLES = 3  # a line's role goes by the number of consumers beyond it
LINKS = 5  # how a line joins the one above it; the last kind is not at all
NO_LINK = LINKS - 1


class Options(NamedTuple):
    """The ways in which each chain may be made up of types."""

    start: Ints  # (n + 1,) chain c has the options start[c]:start[c + 1]
    mean: Floats  # (O, D) ohm
    root: Floats  # (O, D D) lower Cholesky factor of the inverse of its covariance
    log_weight: Floats  # (O,) the part of the log prior that never changes, less the log of the number of slots
    first: Ints  # (O,) family of the chain's first line
    last: Ints  # (O,) and of its last
    types_at: Ints  # (O,) where the types of the option's lines begin in `types`
    types: Ints
    slot_at: Ints  # (O + 1,) where the option's slots begin; the more it has, the more often it is a candidate
    in_slot: Ints  # (slots,) option
    stride: Ints  # (n,) one in so many of a chain's slots gives a candidate in a sweep


class Structure(NamedTuple):
    """What the prior needs to know of the feeder."""

    first_line: Ints  # (n + 1,)
    parent: Ints  # (n,) chain, or -1
    child_start: Ints  # (n + 1,)
    children: Ints
    role: Ints  # (L + 1,)
    link: Ints  # (L + 1,)
    record: Ints  # (L,) type, or -1
    record_chance: Floats  # (L,) that an unfounded record names this type
    family: Ints  # by type, those outside the library included
    concentration: Floats  # (ROLES, F) Dirichlet parameters of the families' shares
    stay_odds: Floats  # (LINKS, 2) Beta parameters of the chance to continue
    foreign_odds: tuple[float, float]  # Beta parameters of each role's share of cables outside the library


class Blocks(NamedTuple):
    """Sets of chains that are drawn anew together, each in its order. A place is one chain in one block."""

    start: Ints  # (blocks + 1,) of places
    period: Ints  # (blocks,) sweeps from one visit to the next
    chain: Ints  # (places,)
    own: Floats  # (places, D (D + 1) / 2) the triangle on T's diagonal; T'T is the block's approximate precision
    ties_at: Ints  # (places,) in `ties`
    ties: Floats  # (any, D D) the matrices left of T's diagonal, one for each place before in the block
    cavity: Floats  # (places, D D) precision of the chain given those before it, less its own approximation
    table_at: Ints  # (places,) in `tables`, which has a row for each place and option
    tables: Floats  # (rows, 1 + D (D + 1) / 2) as `mixture.tables` gives them
    approximation_mean: Floats  # (N,)
    approximation_precision: Floats  # (N,)


class Target(NamedTuple):
    """The Gaussian likelihood. `parts` has length D, which makes D a constant of the compiled code."""

    centre: Floats  # (N,)
    gradient: Floats  # (N,)
    precision: Floats  # (N, N)
    common: Floats  # (any, N) directions in which the readings leave all chains free to move together
    felt: Floats  # (any, N) those times the precision
    parts: tuple[int, ...]


class State(NamedTuple):
    """A row for each replica."""

    random: Ints  # (R, 4)
    ohm: Floats  # (R, N)
    choice: Ints  # (R, n) option
    share: Floats  # (R, ROLES, F + 2) of the families among lines that do not continue the one above
    stay: Floats  # (R, LINKS) chance that a line continues the one above
    reliability: Floats  # (R,) chance that a record is founded
    log_prior: Floats  # (R, O) of each of `Scratch.candidates` under the three above
    bonus: Floats  # (R, LINKS, ROLES, F + 2) log factor for continuing a family


class Scratch(NamedTuple):
    """Working memory, a row for each replica."""

    gradient: Floats  # (R, N)
    trial: Ints  # (R, n) option, or -1 while undecided
    whitened: Floats  # (R, N)
    step: Floats  # (R, N)
    candidates: Ints  # (R, O) each chain's options for this sweep, from its `start` on
    ends: Ints  # (R, n) and where they end
    weights: Floats  # (R, most options of a chain)
    by_family: Floats  # (R, ROLES + 1, F + 2)
    links: Floats  # (R, LINKS, 2)
