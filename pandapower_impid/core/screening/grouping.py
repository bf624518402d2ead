"""Which meters share a phase, from their voltages alone; and single-phase customers given as balanced ones."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..measurement.meters import NO_PHASE
from .residuals import Residuals
from .series import centred, slope
from .thresholds import SUSPICION
from .verdicts import Kind, RefusalError, Verdict

LEAST_LIKENESS = 0.3  # correlation from which two voltages are taken to share a phase
LEAST_MISFIT = 0.05  # of the drops; unbalance leaves more


def none_given(residuals: Residuals) -> None:
    """Raise if the meters of a balanced feeder fall into groups that behave as phases do."""
    model = residuals.model
    customers = model.meters.loaded[model.sensors]
    small = residuals.values.std() < LEAST_MISFIT * residuals.drop_std
    if model.feeder.n_phases == 3 or customers.sum() < 3 or small:
        return
    if _correlation(residuals, customers).max() < SUSPICION / np.sqrt(len(residuals.rows)):
        return
    for groups in (from_labels(residuals), _by_angle(residuals, customers)):
        if on_phases(residuals, groups, customers):
            members = [tuple(model.sensors[customers & (groups == group)]) for group in np.unique(groups[customers])]
            raise RefusalError(Verdict.of(Kind.MISSING_PHASES, model.sensors[customers], groups=members))


def on_phases(residuals: Residuals, groups: Ints, among: Bools) -> bool:
    """Whether some sensors, fitted as balanced, show that their (M,) groups are phases."""
    return _unbalance(residuals, groups, among) or _interleaved(residuals, groups, among)


def from_labels(residuals: Residuals) -> Ints:
    """(M,) phases, spread from the labelled sensors to whichever other is most like one that has a phase."""
    likeness, labels = _likeness(residuals), residuals.model.meters.phase[residuals.model.sensors]
    groups = labels.copy()
    pull = np.array([likeness[labels == phase].max(0, initial=-1) for phase in range(3)])
    while (waiting := groups == NO_PHASE).any():
        sensor = int(np.where(waiting, pull.max(0), -np.inf).argmax())
        phase = int(pull[:, sensor].argmax())
        if pull[phase, sensor] < LEAST_LIKENESS:
            # The best-connected sensor of those left starts a group, on the phase that no look-alikes of it shun most
            sensor = int(np.where(waiting, (likeness[waiting].clip(0) ** 2).sum(0), -1).argmax())
            phase = int(np.argmax([likeness[sensor, groups == p].mean() if p in groups else 1 for p in range(3)]))
        groups[sensor] = phase
        pull[phase] = np.maximum(pull[phase], likeness[sensor])
    return groups


def _by_angle(residuals: Residuals, among: Bools) -> Ints:
    """(M,) three groups, by their bearing in the plane of the two main ways in which the residuals differ."""
    apart = centred(residuals.values[:, among].T)
    apart /= np.linalg.norm(apart, axis=1, keepdims=True).clip(1e-300)
    place = np.linalg.eigh(apart @ apart.T)[1][:, -2:] @ np.array([1, 1j])
    turns = (np.angle(place) - np.angle((place**3).sum()) / 3) / (2 * np.pi)
    groups = np.zeros(len(among), int)
    groups[among] = np.round(3 * turns) % 3
    return groups


def _correlation(residuals: Residuals, among: Bools) -> Floats:
    """Of some sensors' residuals, with 0 on the diagonal."""
    products = (residuals.values.T @ residuals.values)[np.ix_(among, among)]
    size = np.sqrt(np.diag(products).clip(1e-300))
    return (products - np.diag(np.diag(products))) / np.outer(size, size)


def _likeness(residuals: Residuals) -> Floats:
    """(M, M) correlation of what sets the phases apart: the voltages less the root's and the total load's share."""
    model = residuals.model
    vm_pu = centred(residuals.vm_pu, residuals.sound)
    at_root = model.meters.node[model.sensors] == 0
    reference = residuals.sound * (at_root if at_root.any() else 1)
    usable = residuals.sound & reference.any(1, keepdims=True)
    apart = centred(vm_pu - ((vm_pu * reference).sum(1) / reference.sum(1).clip(1))[:, None], usable)
    total = (residuals.power * residuals.read)[:, ::2].sum(1, keepdims=True) * usable
    apart -= total * (total * apart).sum(0) / (total**2).sum(0).clip(1e-300)
    apart /= np.linalg.norm(apart, axis=0).clip(np.sqrt(len(apart)) * residuals.resolution)
    return apart.T @ apart


def _unbalance(residuals: Residuals, groups: Ints, among: Bools) -> bool:
    """Whether the residuals are largely what some sensors' loads would leave if each drew from its group's phase."""
    model = residuals.model
    columns = model.sensors[among]
    loaded = model.meters.loaded[columns]
    load = model.load_of[columns[loaded]]
    same = groups[among][loaded, None] == groups[among]
    coupling = residuals.sensitivity[2 * load][:, among] * np.where(same, 2, -1) * (columns[loaded, None] != columns)
    pattern, residual = -residuals.power[:, 2 * load] @ coupling, residuals.values[:, among]
    if not pattern.any() or residual.std() < LEAST_MISFIT * residuals.drop_std:
        return False
    amount, error = slope((pattern * residual).sum(1), (pattern**2).sum(1), residual.var())
    return bool(amount > max(SUSPICION * error, 0.3))


def _interleaved(residuals: Residuals, groups: Ints, among: Bools) -> bool:
    """Whether three groups' residuals each go their own way, across the tree, as when the phases differ at the root.

    Whatever else goes wrong on a balanced feeder moves neighbours together.
    """
    member = groups[among] == np.arange(3)[:, None]
    if member.sum(1).min() < 2:
        return False
    correlation = _correlation(residuals, among)
    pairs = np.outer(member.sum(1), member.sum(1)) - np.diag(member.sum(1))
    by_group = member @ correlation @ member.T / pairs
    paths = np.abs(residuals.model.sensor_terminals.path[among])
    apart = paths.sum(1)[:, None] + paths.sum(1) - 2 * paths @ paths.T + np.diag(np.full(len(paths), np.inf))
    of_neighbours = correlation[np.arange(len(paths)), apart.argmin(1)].mean()
    within, margin = np.diag(by_group), SUSPICION / np.sqrt(len(residuals.rows))
    between = by_group[np.triu_indices(3, 1)]
    return bool(
        within.mean() > max(of_neighbours + LEAST_LIKENESS, 0) + margin and between.max() < within.min() - margin
    )
