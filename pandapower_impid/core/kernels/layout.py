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
    log_weight: Floats  # (O,) the part of the log prior that never changes, less the log of the `attention`
    first: Ints  # (O,) family of the chain's first line
    last: Ints  # (O,) and of its last
    types_at: Ints  # (O,) where the types of the option's lines begin in `types`
    types: Ints
    attention: Floats  # (O,) chance to be a candidate in a sweep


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
    chance: Floats  # (blocks,) of being visited in a sweep
    factor_at: Ints  # (blocks,) in `factors`
    factors: Floats  # lower triangular T, row by row, with T'T the block's precision under the stand-ins
    chain: Ints  # (places,)
    cavity: Floats  # (places, D, D) precision of the chain given those before it, less its own stand-in
    table_at: Ints  # (places,) in the two tables below, which have a row per place and option
    spread: Floats  # (rows, D, D) G, with G'G the covariance of the option given the cavity
    log_shrink: Floats  # (rows,) log of the ratio of that volume to the option's own
    stand_in_mean: Floats  # (N,)
    stand_in_precision: Floats  # (N,)


class Target(NamedTuple):
    """The Gaussian likelihood. `parts` has length D, which makes D a constant of the compiled code."""

    centre: Floats  # (N,)
    gradient: Floats  # (N,)
    precision: Floats  # (N, N)
    parts: tuple[int, ...]


class State(NamedTuple):
    """A row for each replica."""

    random: Ints  # (R, 4)
    ohm: Floats  # (R, N)
    choice: Ints  # (R, n) option
    share: Floats  # (R, ROLES, F + 2) of the families among lines that do not continue the one above
    stay: Floats  # (R, LINKS) chance that a line continues the one above
    reliability: Floats  # (R,) chance that a record is founded
    log_prior: Floats  # (R, O) of each option under the three above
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
    small: Floats  # (R, 5, D)
    by_family: Floats  # (R, ROLES + 2, F + 2)
    links: Floats  # (R, LINKS, 2)
