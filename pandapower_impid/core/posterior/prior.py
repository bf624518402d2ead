"""What is believed of the lines before any reading.

Mains and services draw on different types, a type tends to continue along a run, and records are right more often
than not. How strongly each of these holds is sampled along with the types (`kernels.hyperprior`). A few wide
pseudo-types, numbered after the library's, catch cables outside it. For lines of unknown length, see `lengths`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import NO_TYPE, Bools, Floats, Ints
from ..kernels.layout import NO_LINK, ROLES, Structure
from ..measurement.model import Model
from ..network.feeder import IN_THE_DROP, Feeder

ROLE_LIMITS = (1, 4)  # a service feeds one consumer, a spur up to four, a main more
JOINT, STRAIGHT_ON, BRANCH, SERVICE = range(4)  # the kinds of link
STAY_ODDS = np.array([[1, 1], [2, 2], [1, 2], [1, 6], [0, 1]], float)  # lines' worth: continuing, and not
FOREIGN_ODDS = (0.2, 4.0)  # lines' worth outside the library, and in it: mostly none is, but now and then a whole role
PLAIN_FOREIGN = 0.01  # their share while nothing is learned
FOREIGN_TYPES = 3
FOREIGN_SPREAD = 0.5  # relative standard deviation of each pseudo-type
SEQUENCES_ALIKE = 0.8  # their correlation between positive and zero sequence: a thin cable has a thin neutral too
TOTAL_CONCENTRATION = 8.0  # lines' worth of belief in the expected shares
TAPER = 1.3  # log odds by which a service favours a thin cable over a middling one, and a main a thick one
MAKE_TOLERANCE = 0.2  # each of r and x is off on its own by this part of length_std
COMPONENT_STD = 0.25  # relative, of an unknown length within one component of its mixture: zero is four away
LEAST_TOLERANCE = 1e-6  # relative; nets hold their values in single precision at times


@dataclass(frozen=True)
class ConnectionPrior:
    """The ohms between some services and their meters: a normal law for the sound ones, and then some for the bad."""

    services: Ints  # chains
    mean: Floats
    std: Floats
    share: Floats
    common_std: float  # of all of them together


NO_CONNECTIONS = ConnectionPrior(np.zeros(0, int), np.zeros(1), np.zeros(1), np.ones(1), 0.0)


@dataclass(frozen=True)
class Prior:
    """Given its type, a line's impedance is normal. K' = K + FOREIGN_TYPES."""

    mean: Floats  # (L, K', D) ohm
    covariance: Floats  # (L, K', D, D)
    allowed: Bools  # (L, K')
    exact_length: Bools  # (L,)
    size_spread: Floats  # (L,) of the logarithm of the impedance if the length is unknown; else 0
    log_member: Floats  # (K',) log of a type's part of its family
    structure: Structure
    n_types: int  # K
    connections: ConnectionPrior = NO_CONNECTIONS

    @property
    def n_families(self) -> int:
        """F, those of the library."""
        return int(self.structure.family[-1])

    @cached_property
    def plain_share(self) -> Floats:
        """(ROLES, F + 1) the families' expected shares, before anything is learned."""
        alpha, foreign = self.structure.concentration, PLAIN_FOREIGN
        return np.column_stack([(1 - foreign) * alpha / alpha.sum(1, keepdims=True), np.full(ROLES, foreign)])

    @cached_property
    def log_foreign(self) -> Floats:
        """(L,) log factor on a cable outside the library, where a line may have only some of the library's types.

        That a line is overhead, say, is evidence of its role's shares, and costs their chance of such a type. A foreign
        line must pay as much, or a feeder of both cables and overhead lines would be explained best by no type at all.
        """
        tree, types = self.structure, slice(self.n_types)
        member = np.eye(self.n_families)[tree.family[types]] * np.exp(self.log_member[types, None])
        pinned, log_chance = ~self.allowed[:, -1], np.zeros(len(self.allowed))
        if self.allowed[~pinned].all():
            return log_chance
        drawn = np.flatnonzero(tree.link[:-1] != JOINT)  # the others mostly continue a type
        counts = tree.concentration.copy()
        for line in drawn[np.argsort(~pinned[drawn], kind="stable")]:
            of_role = counts[tree.role[line]]
            fitting = self.allowed[line, types] @ member * of_role
            log_chance[line] = np.log(fitting.sum() / of_role.sum())
            of_role += fitting / fitting.sum()
        # The first line of a kind costs most, but their order means nothing
        kind = np.unique(np.column_stack([tree.role[drawn], self.allowed[drawn]]), axis=0, return_inverse=True)[
            1
        ].ravel()
        log_chance[drawn] = (np.bincount(kind, log_chance[drawn]) / np.bincount(kind))[kind]
        return log_chance


def make_prior(model: Model, use_records: bool) -> Prior:
    feeder, lines = model.feeder, model.feeder.lines
    per_km = np.vstack([feeder.library.ohm_per_km, _foreign_ohm_per_km(feeder)])
    spread = np.vstack([feeder.library.spread, np.full((FOREIGN_TYPES, feeder.n_parts), FOREIGN_SPREAD)])
    family = np.unique(feeder.library.family, return_inverse=True)[1]
    family = np.r_[family, [family.max() + 1] * FOREIGN_TYPES]
    allowed = np.hstack([lines.allowed, np.repeat(~lines.pinned[:, None], FOREIGN_TYPES, axis=1)])
    structure = _structure(model, family, lines.record if use_records else np.full(feeder.n_lines, NO_TYPE))
    log_member = -np.log(np.bincount(family))[family]
    resize, size_spread = _sizes(feeder, per_km, structure)

    # The record is the true length times 1 + e, so these are the moments of 1 / (1 + e), while their series holds
    variance = lines.length_std[:, None, None].clip(max=0.25) ** 2
    mean = feeder.ohm_scale[:, None] * per_km * (1 + variance) * resize[:, :, None]
    std = lines.length_std[:, None, None] * np.sqrt(1 + 6 * variance)
    own = mean**2 * (spread**2 + (MAKE_TOLERANCE * std) ** 2 + LEAST_TOLERANCE**2)
    along = np.where(lines.unknown_length[:, None, None], COMPONENT_STD, std) * mean
    covariance = along[..., None] * along[..., None, :] + own[..., None] * np.eye(feeder.n_parts)
    exact_length, types = lines.length_std < 1e-3, len(feeder.library.names)
    if feeder.n_parts == 4:
        foreign = FOREIGN_SPREAD * mean[:, types:]
        covariance[:, types:] += SEQUENCES_ALIKE * foreign[..., None] * foreign[..., None, :] * np.roll(np.eye(4), 2, 0)
    return Prior(mean, covariance, allowed, exact_length, size_spread, log_member, structure, types)


def _sizes(feeder: Feeder, per_km: Floats, structure: Structure) -> tuple[Floats, Floats]:
    """(L, K') factors that give all types of a line of unknown length the same voltage drop, and `size_spread`.

    A guessed length is then no evidence of the type. Were it any, its error would add up over all the lines of a role.
    """
    lines, types = feeder.lines, len(feeder.library.names)
    log_size = np.log(per_km @ IN_THE_DROP[: feeder.n_parts])
    chance = lines.allowed * structure.concentration[structure.role[:-1]][:, structure.family[:types]]
    chance /= chance.sum(1, keepdims=True)
    off = (chance @ log_size[:types])[:, None] - log_size
    spread = np.sqrt(lines.length_spread**2 + (chance * off[:, :types] ** 2).sum(1))
    return np.exp(off * lines.unknown_length[:, None]), spread * lines.unknown_length


def _foreign_ohm_per_km(feeder: Feeder) -> Floats:
    """(FOREIGN_TYPES, D) resistances from the library's lowest to its highest, and further if it is narrow."""
    library = feeder.library.ohm_per_km.clip(1e-6)
    low, high = library.min(0), library.max(0)
    per_km = np.sqrt(low * high) * np.sqrt(high / low).clip(2.5) ** np.linspace(-1, 1, FOREIGN_TYPES)[:, None]
    per_km[:, 1::2] = (low + high)[1::2] / 2  # reactance hardly depends on the cross-section
    return per_km


def _structure(model: Model, family: Ints, record: Ints) -> Structure:
    feeder = model.feeder
    chains, parent = feeder.n_chains, feeder.upstream - 1
    loaded, first = np.unique(model.loads.node, return_index=True)
    consumers = model.customers_at[loaded] @ model.carries[first]
    role = np.searchsorted(ROLE_LIMITS, consumers)
    most_beyond = np.zeros(chains + 1, int)
    np.maximum.at(most_beyond, feeder.upstream, consumers)
    link = np.select([role == 0, consumers == most_beyond[feeder.upstream]], [SERVICE, STRAIGHT_ON], BRANCH)
    has_lines = np.diff(feeder.first_line) > 0
    parent = np.where((parent >= 0) & has_lines & has_lines[parent], parent, -1)
    link[parent < 0] = NO_LINK
    line_link = np.full(feeder.n_lines + 1, JOINT)
    line_link[feeder.first_line[:-1][has_lines]] = link[has_lines]
    # Where a cable meets an overhead line, no type can continue
    above = np.arange(feeder.n_lines) - 1
    above[feeder.first_line[:-1][has_lines]] = feeder.first_line[parent[has_lines] + 1] - 1
    allowed, free = feeder.lines.allowed, ~feeder.lines.pinned
    line_link[:-1][free & free[above] & ~(allowed & allowed[above]).any(1)] = NO_LINK

    # A placeholder that stands on many lines says less than a type that is seldom named
    types = len(feeder.library.names)
    named = np.bincount(record[record != NO_TYPE], minlength=types)
    chance = (named / max(named.sum(), 1) + 1 / types) / 2
    return Structure(
        first_line=feeder.first_line,
        parent=parent,
        child_start=np.r_[0, np.cumsum(np.bincount(parent[parent >= 0], minlength=chains))],
        children=np.argsort(parent, kind="stable")[(parent < 0).sum() :],
        role=np.r_[role[feeder.chain], 0],
        link=line_link,
        record=record,
        record_chance=chance[record],
        family=family,
        concentration=_concentration(feeder, family[:types]),
        stay_odds=STAY_ODDS,
        foreign_odds=FOREIGN_ODDS,
    )


def _concentration(feeder: Feeder, family: Ints) -> Floats:
    """(ROLES, F) Feeders taper, so services lean to the thin end of the library and mains to the thick one."""
    log_r = np.bincount(family, np.log(feeder.library.ohm_per_km[:, 0])) / np.bincount(family)
    thinness = (log_r - (log_r.min() + log_r.max()) / 2) / max(np.ptp(log_r) / 2, 1.0)
    lean = np.exp(TAPER * np.linspace(1, -1, ROLES)[:, None] * np.tanh(2 * thinness))
    return lean / lean.mean(1, keepdims=True) * np.clip(TOTAL_CONCENTRATION / len(log_r), 0.2, 1.0)
