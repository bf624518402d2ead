"""Which lines exact readings would determine without a library, and why not the others: the paper's section IV.

A chain's impedance is determined if no direction that leaves all voltage drops alone has a part in it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from .arrays import Bools, Floats, Ints
from .drops import Drops
from .linalg import diagonal_blocks
from .measurement.model import Model

CHAIN = "degree-2 chain"
CONSTANT_POWER_FACTOR = "constant power factor"
EXTREME_POWER_FACTOR = "extreme power factor"
SINGLE_PHASE = "single phase"
LITTLE_EXCITATION = "too little excitation"
UNMETERED_LOAD = "unmetered load"
NO_FLOW = "no flow"
NO_ROOT_VOLTAGE = "no root voltage"
NO_VOLTAGE_BEYOND = "no voltage beyond"

REMEDIES = {
    CHAIN: "They show only the sum of lines with the same flow; lengths and the library split it, or a pinned line.",
    CONSTANT_POWER_FACTOR: "They show only r + x tan(phi); the library splits it, or measured reactive power.",
    EXTREME_POWER_FACTOR: "With hardly any Q, or P, they show only r or x; the library gives the other.",
    SINGLE_PHASE: "One phase shows only (2 z1 + z0) / 3; the library splits it, or voltages of the other phases.",
    LITTLE_EXCITATION: "Add snapshots in which the loads vary independently. By phase, it may take more meters.",
    UNMETERED_LOAD: (
        "A power that is not read flows through or past them. The estimate infers it from the metered neighbours and "
        "from any monitor, and gives these lines wider ranges. planning.worth_metering says where a meter helps most."
    ),
    NO_FLOW: "Add snapshots with load beyond.",
    NO_ROOT_VOLTAGE: "Add the voltage at the root, or at any bus on that side.",
    NO_VOLTAGE_BEYOND: "They get only what the library and the lines around suggest. Add a voltage reading beyond.",
}

SNAPSHOTS = 24  # spread over a long series; a rank needs few
STEADY = 0.01  # a ratio of two flows that varies by less than this is constant, and one below it is extreme
_RIDGE = 1e-12
_MOST_INFLATION = 1e9  # of a variance; a share of 1e-3 in a null direction reaches it under the ridge


@dataclass(frozen=True)
class Identifiability:
    reason: NDArray[np.str_]  # (L,) why a line is not determined, or ""
    chain_reason: NDArray[np.str_]  # (n,) the same for the sum of each chain


def identifiability(model: Model) -> Identifiability:
    model.feeder.check_size()
    model, feeder = model.at(None), model.feeder  # real shares on rings, for which the rows are the exact Jacobian
    drops = Drops.of(model, _telling_snapshots(model), bridge_gaps=True)
    matrix = drops.matrix()
    matrix[:, np.diff(feeder.first_line) == 0] = 0
    flat = matrix.reshape(len(matrix), feeder.fixed_ohm.size)
    normal = flat.T @ flat

    of_sum = np.where(model.seen, _data_reasons(drops, normal), _sensor_reasons(model))
    lines, chain = feeder.lines, feeder.chain
    # Pinned neighbours can be subtracted from the sum
    shared = np.bincount(chain, ~lines.pinned, feeder.n_chains)[chain] - ~lines.pinned > 0
    return Identifiability(np.where(shared & model.seen[chain], CHAIN, of_sum[chain]), of_sum)


def _telling_snapshots(model: Model) -> Ints:
    """A spread over the series, the peak of each load, and a few readings of each sensor that these would miss."""
    read = ~np.isnan(model.vm_pu)
    usable = np.flatnonzero(read.sum(1) > 1)
    if len(usable) <= SNAPSHOTS:
        return usable if len(usable) else np.zeros(1, int)
    # Steps of the golden ratio fall into step with no daily cycle
    chosen = usable[(np.arange(SNAPSHOTS) * (5**0.5 - 1) / 2 % 1 * len(usable)).astype(int)]
    s_mva = model.s_mva[chosen]
    # Only a load that is idle or steady in the spread can show something new elsewhere
    dull = np.flatnonzero(~(np.abs((s_mva * np.roll(s_mva, 1, 0).conj()).imag) > 0).any(0))
    peaks = usable[np.nan_to_num(np.abs(model.s_mva[np.ix_(usable, dull)])).argmax(0)]
    rare = [usable[read[usable, sensor]][:SNAPSHOTS] for sensor in np.flatnonzero(read[chosen].sum(0) < 8)]
    return np.unique(np.concatenate([chosen, peaks, *rare]))


def _sensor_reasons(model: Model) -> NDArray[np.str_]:
    """(n,) why no reading would depend on a chain."""
    drawing = model.carries[(model.s_mva != 0).any(0)].any(0)
    return np.select([~drawing, ~model.paths.any((0, 1))], [NO_FLOW, NO_VOLTAGE_BEYOND], NO_ROOT_VOLTAGE)


def _data_reasons(drops: Drops, normal: Floats) -> NDArray[np.str_]:
    """(n,) why the readings that depend on a chain do not determine it."""
    model = drops.model
    n, parts = model.feeder.fixed_ohm.shape
    own = diagonal_blocks(normal, parts)
    strength = np.linalg.eigvalsh(own)
    lopsided = strength[:, 0] <= STEADY**2 * strength[:, -1]
    undetermined = lopsided | _in_null_space(normal).reshape(n, parts).any(1)
    # With one number to each chain, power factors and phases cannot be the cause
    strongest = np.arange(n) * parts + np.einsum("cdd->cd", own).argmax(1)
    unexcited = _in_null_space(normal[np.ix_(strongest, strongest)])

    beyond = model.carries.T.astype(float)
    p, q = drops.s_mva.real, drops.s_mva.imag
    pp, pq, qq = (beyond @ (a * b).sum(0) for a, b in ((p, p), (p, q), (q, q)))
    metered = slice(model.meters.loaded.sum())
    unmetered = np.isnan(model.s_mva[:, metered]).all(0)
    causes = {
        "": ~undetermined,
        UNMETERED_LOAD: (beyond[:, metered] @ unmetered > 0) | (~drops.crossed & unmetered.any()),
        LITTLE_EXCITATION: unexcited | (len(drops.s_mva) < 2),
        EXTREME_POWER_FACTOR: np.minimum(pp, qq) <= STEADY**2 * np.maximum(pp, qq),
        CONSTANT_POWER_FACTOR: pp * qq - pq**2 <= (STEADY * (pp + qq)) ** 2,
        SINGLE_PHASE: lopsided & (parts > 2),
    }
    return np.select(list(causes.values()), list(causes), LITTLE_EXCITATION)


def _in_null_space(normal: Floats) -> Bools:
    """Which unknowns of a normal matrix have a part in its null space."""
    size = np.sqrt(np.diag(normal))
    size[size == 0] = 1
    scaled = normal / np.outer(size, size)
    scaled[np.diag_indices(len(size))] += _RIDGE
    factor, _ = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)  # transposed, it lies as LAPACK wants it
    inverse, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return np.einsum("ij,ij->j", inverse, inverse) > _MOST_INFLATION
