"""Active or reactive power with the opposite sign."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Bools, Floats
from .corrections import Corrections
from .residuals import Residuals
from .score import ScoreTest
from .thresholds import DOUBT, SUSPICION
from .verdicts import Kind, Verdict

FLIPS = ((-1, -1), (-1, 1), (1, -1))  # of P and Q; where the readings cannot choose, the earlier is the likelier


def on_all_meters(residuals: Residuals, state: Corrections) -> Iterator[Corrections]:
    """The fit is as good as ever, but with negative impedances."""
    sums, everyone = residuals.estimables, state.given.meters.loaded
    # The lines that feed an equivalent carry mostly its power, which has the right sign, and they rule the total
    at = slice(None if state.given.meters.stands_for.any() else -1, None)
    if max(sums.apparent.negative[at].max(), sums.resistance.negative[at].max()) > SUSPICION:
        yield from (state.scaled(everyone, *flip) for flip in FLIPS[:2])
    if sums.reactance.negative[at].max() > SUSPICION:
        yield state.scaled(everyone, *FLIPS[2])


def on_some_meters(loads: ScoreTest, state: Corrections) -> Iterator[Corrections]:
    """The other meters see the load with the opposite sign, or the line that only it uses has a negative impedance."""
    residuals, model = loads.residuals, loads.residuals.model
    path = model.carries
    sole = path & (path[np.unique(model.loads.node, return_index=True)[1]].sum(0) == 1) & residuals.metered[:, None]
    taken = np.zeros(len(path), bool)
    for p, q in FLIPS:
        if p < 0 < q and not loads.own_power.sigmas.any():
            continue
        scores = loads.own_power if p == q else loads(residuals.trusted_power * np.tile([p < 0, q < 0], len(path)))
        sigmas = np.where((scores.amount < -1.1) & (scores.share > 0.3), -scores.sigmas, 0)
        sums = residuals.estimables.apparent if p < 0 else residuals.estimables.reactance
        # A later round takes back the flip of Q, if the readings ask for it
        sigmas = np.maximum(sigmas, (sole * sums.negative[:-1]).max(1)) * ~taken
        sigmas *= p < 0 or ~model.meters.q_assumed[model.load_columns]
        taken |= sigmas > SUSPICION
        for suspects in strongest_and_all(sigmas):
            yield state.scaled(model.load_columns[suspects], p, q)


def strongest_and_all(sigmas: Floats) -> Iterator[Bools]:
    """Masks of the suspects: one mistake may cast suspicion on its neighbours, and one cause may affect many."""
    if sigmas.max() > SUSPICION:
        yield np.arange(len(sigmas)) == sigmas.argmax()
    if (sigmas > SUSPICION).sum() > 1:
        yield sigmas > SUSPICION


def doubts(residuals: Residuals) -> list[Verdict]:
    """Too little evidence to reverse the reactive power, and too much to keep quiet."""
    return [Verdict(Kind.NEGATIVE_REACTANCE)] if residuals.estimables.reactance.negative[-1] > DOUBT else []


def verdicts(state: Corrections) -> list[Verdict]:
    active, reactive = state.p_factor < 0, (state.q_factor < 0) & ~state.given.meters.q_assumed
    found = (
        Verdict.of(Kind.POWER_SIGN, np.flatnonzero(active & reactive), reactive=True),
        Verdict.of(Kind.POWER_SIGN, np.flatnonzero(active & ~reactive), reactive=False),
        Verdict.of(Kind.REACTIVE_SIGN, np.flatnonzero(reactive & ~active)),
    )
    return [verdict for verdict in found if verdict.columns]
