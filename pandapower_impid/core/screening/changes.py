"""A line whose impedance changes within the series: a joint that goes bad, or a cable that is replaced."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Floats
from ..gaussian import Likelihood
from ..inference.discrepancy import Periods
from ..inference.fit import Fit
from ..kernels.threads import thread_map
from ..linalg import cholesky, diagonal_blocks
from .residuals import Residuals
from .series import products
from .thresholds import ACCUSATION, HEATING, LEAST_SNAPSHOTS, LOOK, RIVAL, SUSPICION
from .trials import Trial
from .verdicts import Kind, Verdict

STRETCHES = 32
LEAST_STRETCHES = 2  # on either side of a change
MOST_LINES = 3
MOST_OHM_PER_KV = 10.0  # a joint with more would melt; such a size comes from a line that the readings hardly see
EXPLAINED = 0.7  # the share of all that differs between before and after, which one chain has to account for
# What an ohm in each phase, and one in the neutral, add to r1 and r0
CONDUCTORS = {2: np.array([[1.0, 0]]), 4: np.array([[1.0, 0, 1, 0], [0, 0, 3, 0]])}


def after_a_change(trial: Trial) -> Trial | None:
    """The fit of the readings after a change, if there was one."""
    if (step := _step(trial.residuals)) is None:
        return None
    trial = trial.whole()
    rows, start = trial.rows, _start(trial.residuals.fit, step)
    before, after = (trial.under(trial.state, part) for part in np.split(rows, [start]))
    if before is None or after is None:
        return None
    verdict = _verdict(before.residuals.fit, after.residuals.fit)
    # Where the readings fit badly anyway, any two periods differ; and a short one is too short to show that
    if verdict is None or (before.misfit and (after.misfit or len(after.rows) < len(before.rows))):
        return None
    change = replace(verdict, times=(trial.state.timeline.time[rows[start]],))
    return replace(after, state=replace(trial.state, changes=(*trial.state.changes, change)))


def _step(residuals: Residuals) -> Floats | None:
    """(n, D) the conductor whose resistance has the clearest step, by the cumulative sums of its score (CUSUM).

    The step must be significant both under the noise model, and against the scatter on either side of it.
    """
    fit, feeder = residuals.fit, residuals.model.feeder
    conductors = CONDUCTORS[feeder.n_parts]
    score, share = _by_stretch(residuals, conductors)
    blocks = diagonal_blocks(fit.step.likelihood.precision, feeder.n_parts)
    information = np.einsum("kd,cde,ke->ck", conductors, blocks, conductors)
    information = np.where(fit.model.seen[:, None] & (information > 0), information, np.inf)

    late = np.arange(len(score)) >= np.arange(LEAST_STRETCHES, len(score) - LEAST_STRETCHES + 1)[:, None]
    sides = np.array([~late, late], float)
    sums, shares = np.tensordot(sides, score, 1), np.tensordot(sides, share, 1)  # (2, times, n, conductors)
    slopes = sums / shares
    jump = np.abs(slopes[1] - slopes[0])
    squares, mixed, of_shares = (np.tensordot(sides, each, 1) for each in (score**2, score * share, share**2))
    scatter = (squares - 2 * slopes * mixed + slopes**2 * of_shares).clip(0) / shares**2
    sigmas = jump * np.sqrt(shares.prod(0) / information)
    sigmas *= jump > SUSPICION * np.sqrt(scatter.sum(0))
    # A fit that has taken the change for noise sees less of it than there is
    sigmas *= jump > information * HEATING / 2 * _resistance(fit)[:, None]
    sigmas *= jump < information * MOST_OHM_PER_KV * feeder.vn_kv
    if not sigmas.size or sigmas.max() < ACCUSATION:
        return None
    _, chain, conductor = np.unravel_index(sigmas.argmax(), sigmas.shape)
    return np.outer(np.arange(feeder.n_chains) == chain, conductors[conductor])


def _by_stretch(residuals: Residuals, conductors: Floats) -> tuple[Floats, Floats]:
    """(stretches, n, conductors) scores; and (stretches, n, 1) shares in the information, as in the squared flow."""
    fit, jacobian = residuals.fit, residuals.jacobian_along(conductors)
    moments, mean = [sums for _, sums in sorted(fit.statistics.moments.items())], fit.power.mean(0)
    edges = np.unique(np.arange(STRETCHES + 1) * len(moments) // STRETCHES)
    starts = np.searchsorted(Periods.of(fit.model.meters.time, fit.kept).of_snapshot, edges)
    to_come = fit.jacobian.response(fit.step.way) @ fit.precision  # the moments are from before the fit's last step

    def of_stretch(at: int) -> tuple[Floats, Floats]:
        sums, rows = reduce(np.add, moments[edges[at] : edges[at + 1]]), slice(*starts[at : at + 2])
        power, profiles = (series[rows][fit.kept[rows]] for series in (fit.power, fit.readings.profiles))
        explained = np.hstack([power, profiles]) @ to_come
        power -= mean  # so that a meter that drifts is no changed line
        sums = sums[: len(mean)] - np.outer(mean, sums[len(mean)]) - power.T @ explained
        flows = power[:, ::2] @ fit.model.load_terminals.path
        return jacobian.score(sums), products(flows, flows) + 1e-30

    score, share = map(np.array, zip(*thread_map(of_stretch, range(len(edges) - 1)), strict=True))
    return score.reshape(*share.shape, -1), (share / share.sum(0))[..., None]


def _start(fit: Fit, step: Floats) -> int:
    """The first snapshot after a step in these impedances, by maximum likelihood."""
    parameters = np.r_[step.ravel(), np.zeros(fit.jacobian.loading.shape[1] - step.size)]
    pattern = fit.power @ fit.jacobian.response(parameters)[: fit.power.shape[1]] * fit.kept[:, None]
    score, information = ((pattern * other).sum(1).cumsum() for other in (fit.weighted, pattern @ fit.precision))
    share = (information / information[-1]).clip(1e-9, 1 - 1e-9)
    likelihood = (score - share * score[-1]) ** 2 / (share * (1 - share))
    margin = min(LEAST_SNAPSHOTS, len(score) // 2 - 1)
    return margin + int(likelihood[margin - 1 : -margin].argmax())


def _verdict(before: Fit, after: Fit) -> Verdict | None:
    """The change of one chain that explains how two fits differ, if there is one."""
    feeder, prior = after.model.feeder, after.prior
    inflation = max(before.scatter.inflation, after.scatter.inflation)
    of_change = after.step.likelihood.about(before.step.posterior.mean)
    of_change = of_change.marginalised(cholesky(before.step.posterior.covariance)).tempered(inflation)
    of_change = Likelihood(0 * prior.mean, of_change.gradient, of_change.precision, 0.0)
    # A bad joint may have more resistance than any cable
    widths = replace(
        prior, mean=0 * prior.mean, std=np.maximum(prior.std, np.abs(after.chain_ohm - before.chain_ohm).ravel())
    )
    chains = np.arange(len(prior.mean)).reshape(feeder.n_chains, -1)
    alone = [of_change.given(at).posterior(widths[at]) for at in chains]
    gains, anywhere = np.array([posterior.log_peak for posterior in alone]), of_change.posterior(widths)
    best = int(gains.argmax())
    if 2 * gains[best] < ACCUSATION**2 or gains[best] < EXPLAINED * (anywhere.log_peak - anywhere.determined):
        return None

    # From sequence resistances to those of a phase and of the neutral
    to_conductors = np.linalg.inv(CONDUCTORS[feeder.n_parts][:, ::2]).T
    ohm = to_conductors @ alone[best].mean[::2]
    std = np.sqrt(np.diag(to_conductors @ alone[best].covariance[::2, ::2] @ to_conductors.T))
    # A line to a single-phase customer shows only their sum
    moved = np.abs(ohm) > np.maximum(LOOK * std, HEATING * abs(ohm.sum()))
    size = float(ohm[moved].mean() if moved.any() else ohm.sum())
    if abs(size) < HEATING * min(_resistance(before)[best], _resistance(after)[best]):
        return None
    likely = [chain for chain in np.argsort(-gains) if gains[chain] > gains[best] - RIVAL]
    # Within a chain the readings cannot tell, so the longer lines come first
    lines = [line for chain in likely for line in np.argsort(-feeder.lines.km) if feeder.chain[line] == chain]
    facts: dict[str, Any] = {"ohm": size, "phases": bool(moved[0]), "neutral": bool(moved[1:].any())}
    return Verdict.of(Kind.LINE_CHANGED, lines=lines[:MOST_LINES], **facts) if lines else None


def _resistance(fit: Fit) -> Floats:
    """(n,) of a phase; no less than a typical cable's, where the readings say little."""
    return np.maximum(fit.chain_ohm[:, 0], fit.model.feeder.typical_ohm[:, 0] / 2)
