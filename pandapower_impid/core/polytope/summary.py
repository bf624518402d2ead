"""From refined samples to an estimate."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import NO_TYPE, Bools, Floats, Ints
from ..estimate import Estimate
from ..kernels.threads import blocks, thread_map
from ..network.feeder import Feeder
from .pilot import Spread
from .refinement import choices

MAX_ASSIGNMENTS = 20_000  # of one chain, that are tried for the best
SAMPLES_AT_ONCE = 4096  # so many that two threads seldom wait for one page of memory


@dataclass(frozen=True)
class Refined:
    """Samples of the V lines that vary. Each family is still represented by one of its types."""

    lines: Ints  # (V,)
    types: Ints  # (samples, V)
    ohm: Floats  # (samples, V, D)
    fixed_types: Ints  # (L,) for the other lines
    fixed_ohm: Floats  # (L, D)


def kin(feeder: Feeder) -> Bools:
    """(L, K, K) for the type that stands for a family on a line, the members that the line may have."""
    family = feeder.library.family
    return choices(feeder)[:, :, None] & (family[:, None] == family) & feeder.lines.allowed[:, None]


def summarise(feeder: Feeder, refined: Refined, fitted: Floats, spread: Spread) -> Estimate:
    """`fitted` and `spread` are the pilot's, by which the best assignment is chosen."""
    count, n_types, at = len(refined.ohm), len(feeder.library.names), refined.lines
    types = np.tile(refined.fixed_types.astype(np.int16), (count, 1))
    types[:, at] = refined.types
    share = np.eye(n_types + 1)[refined.fixed_types, :n_types]
    for line, drawn in zip(at, refined.types.T, strict=True):
        share[line] = np.bincount(drawn + 1, minlength=n_types + 1)[1:] / count
    best = _best_types(feeder, types, share, fitted, spread)

    members = kin(feeder)
    varying = _deal_to_members(feeder, members, refined, types)
    ohm = np.empty((count, *refined.fixed_ohm.shape))

    def fill(rows: slice) -> tuple[Floats, Floats, Floats]:
        ohm[rows], some = refined.fixed_ohm, varying[rows]
        for part in range(feeder.n_parts):  # single numbers are scattered faster than pairs
            ohm[rows, at, part] = some[:, :, part]
        return some.sum(0), some.min(0), some.max(0)

    sums, lows, highs = map(np.array, zip(*thread_map(fill, blocks(count, SAMPLES_AT_ONCE)), strict=True))
    mean, low, high = (refined.fixed_ohm.copy() for _ in range(3))
    mean[at], low[at], high[at] = sums.sum(0) / count, lows.min(0), highs.max(0)

    # The readings cannot tell members apart, so a record among them stands
    record, each = feeder.lines.record, np.arange(feeder.n_lines)
    best = np.where((record != NO_TYPE) & (best != NO_TYPE) & members[each, best, record], record, best)
    return Estimate(types, ohm, _split(share, members), best, mean, low, high)


def left_open(feeder: Feeder, estimate: Estimate, lines: Bools, distance: Floats) -> Estimate:
    """For lines whose samples cannot show their doubt, probabilities and ranges by (L, K) squared distances."""
    weight = np.exp((distance.min(1, keepdims=True) - distance) / 2)
    probability = _split(np.einsum("lkm,lm->lk", kin(feeder), weight / weight.sum(1, keepdims=True)), kin(feeder))
    reached = np.where(probability[:, :, None] > 1e-3, feeder.type_ohm, np.nan)
    return replace(
        estimate,
        probability=np.where(lines[:, None], probability, estimate.probability),
        low_ohm=np.where(lines[:, None], np.fmin(np.nanmin(reached, 1), estimate.low_ohm), estimate.low_ohm),
        high_ohm=np.where(lines[:, None], np.fmax(np.nanmax(reached, 1), estimate.high_ohm), estimate.high_ohm),
    )


def _split(share: Floats, members: Bools) -> Floats:
    return np.einsum("lk,lkm->lm", share / np.maximum(members.sum(2), 1), members)


def _deal_to_members(feeder: Feeder, members: Bools, refined: Refined, types: Ints) -> Floats:
    """Give a family's samples to its members in turn, in (samples, L) `types`; return the V lines' impedances."""
    ohm, per_km = refined.ohm, feeder.library.ohm_per_km
    for column, head in zip(*np.nonzero(members[refined.lines].sum(2) > 1), strict=True):
        line, samples = refined.lines[column], np.flatnonzero(refined.types[:, column] == head)
        dealt = np.resize(np.flatnonzero(members[line, head]), len(samples))
        types[samples, line] = dealt
        ohm[samples, column] *= per_km[dealt] / per_km[head]
    return ohm


def _best_types(feeder: Feeder, types: Ints, share: Floats, fitted: Floats, spread: Spread) -> Ints:
    """(L,) for each chain, the assignment whose sum fits best, weighted by the shares of its types.

    Lines snap one by one, so the commonest types of a chain need not add up to what the readings say.
    """
    best, offered = types[0].copy(), choices(feeder)
    for chain in np.unique(feeder.chain[share.max(1) < 1]):
        lines = np.arange(*feeder.first_line[chain : chain + 2])
        if (best[lines] == NO_TYPE).any():
            continue
        tried = types[:MAX_ASSIGNMENTS, lines]
        if np.log(offered[lines].sum(1)).sum() <= np.log(MAX_ASSIGNMENTS):
            tried = np.stack(np.meshgrid(*map(np.flatnonzero, offered[lines])), -1).reshape(-1, len(lines))
        root, typical = spread.root[lines].sum(0), np.einsum("lk,lkd->ld", share[lines], feeder.type_ohm[lines])
        of_length = typical * feeder.lines.length_std[lines, None]
        assumed = (typical * (share[lines] @ feeder.library.spread)).sum(0)
        covariance = root @ root.T + of_length.T @ of_length + np.diag(assumed**2 + (1e-6 * typical.sum(0)) ** 2)
        off = feeder.type_ohm[lines, tried].sum(1) - fitted[lines].sum(0)
        misfit = (off @ np.linalg.inv(covariance) * off).sum(1) / 2
        best[lines] = tried[(np.log(share[lines, tried] + 1e-3).sum(1) - misfit).argmax()]
    return best
