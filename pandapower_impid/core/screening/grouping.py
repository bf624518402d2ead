"""Which meters share a phase, from their voltages alone; and single-phase customers given as balanced ones."""

import numpy as np

from ...findings import listing, refusal
from ..arrays import Bools, Floats, Ints
from ..measurement.meters import NO_PHASE
from .series import centred
from .sketch import Sketch

LEAST_LIKENESS = 0.3  # correlation from which two voltages are taken to share a phase
LEAST_MISFIT = 0.05  # of the drops; unbalance leaves more
SIGMAS = 6.0


def none_given(sketch: Sketch) -> None:
    """Raise if the meters of a balanced feeder fall into groups that behave as phases do."""
    model = sketch.model
    customers = model.meters.loaded[model.sensors]
    if model.feeder.n_phases == 3 or customers.sum() < 3 or sketch.residual.std() < LEAST_MISFIT * sketch.drop.std():
        return
    if _correlation(sketch, customers).max() < (SIGMAS - 1) / np.sqrt(len(sketch.rows)):
        return
    for groups in (from_labels(sketch), _by_angle(sketch, customers)):
        if on_phases(sketch, groups, customers):
            buses = model.meters.bus[model.sensors]
            members = [buses[customers & (groups == group)] for group in np.unique(groups[customers])]
            message = (
                f"The customers of the feeder at bus {model.feeder.root_bus} are single-phase, but the readings have "
                "no phases, so impedances would come out three to six times too high. Add a phase column; it may be "
                "empty for most meters, whose phases are then inferred. These seem to share a phase each: "
                f"{'; '.join(listing('bus', group, 4) for group in members)}."
            )
            raise refusal("missing_phases", message, buses=tuple(buses[customers]))


def on_phases(sketch: Sketch, groups: Ints, among: Bools) -> bool:
    """Whether some sensors, fitted as balanced, show that their (M,) groups are phases."""
    return _unbalance(sketch, groups, among) or _interleaved(sketch, groups, among)


def from_labels(sketch: Sketch) -> Ints:
    """(M,) phases, spread from the labelled sensors to whichever other is most like one that has a phase."""
    likeness, labels = _likeness(sketch), sketch.model.meters.phase[sketch.model.sensors]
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


def _by_angle(sketch: Sketch, among: Bools) -> Ints:
    """(M,) three groups, by their bearing in the plane of the two main ways in which the residuals differ."""
    apart = centred(sketch.residual[:, among].T)
    apart /= np.linalg.norm(apart, axis=1, keepdims=True).clip(1e-300)
    place = np.linalg.eigh(apart @ apart.T)[1][:, -2:] @ np.array([1, 1j])
    turns = (np.angle(place) - np.angle((place**3).sum()) / 3) / (2 * np.pi)
    groups = np.zeros(len(among), int)
    groups[among] = np.round(3 * turns) % 3
    return groups


def _correlation(sketch: Sketch, among: Bools) -> Floats:
    """Of some sensors' residuals, with 0 on the diagonal."""
    products = (sketch.residual.T @ sketch.residual)[np.ix_(among, among)]
    size = np.sqrt(np.diag(products).clip(1e-300))
    return (products - np.diag(np.diag(products))) / np.outer(size, size)


def _likeness(sketch: Sketch) -> Floats:
    """(M, M) correlation of what sets the phases apart: the voltages less the root's and the total load's share."""
    model = sketch.model
    vm_pu = centred(model.vm_pu[sketch.rows], sketch.sound)
    at_root = model.meters.node[model.sensors] == 0
    reference = sketch.sound * (at_root if at_root.any() else 1)
    usable = sketch.sound & reference.any(1, keepdims=True)
    apart = centred(vm_pu - ((vm_pu * reference).sum(1) / reference.sum(1).clip(1))[:, None], usable)
    total = (sketch.power * sketch.read)[:, ::2].sum(1, keepdims=True) * usable
    apart -= total * (total * apart).sum(0) / (total**2).sum(0).clip(1e-300)
    apart /= np.linalg.norm(apart, axis=0).clip(np.sqrt(len(apart)) * sketch.resolution)
    return apart.T @ apart


def _unbalance(sketch: Sketch, groups: Ints, among: Bools) -> bool:
    """Whether the residuals are largely what some sensors' loads would leave if each drew from its group's phase."""
    model = sketch.model
    columns = model.sensors[among]
    loaded = model.meters.loaded[columns]
    load = model.load_of[columns[loaded]]
    same = groups[among][loaded, None] == groups[among]
    coupling = sketch.sensitivity[2 * load][:, among] * np.where(same, 2, -1) * (columns[loaded, None] != columns)
    pattern, residual = -sketch.power[:, 2 * load] @ coupling, sketch.residual[:, among]
    if not pattern.any() or residual.std() < LEAST_MISFIT * sketch.drop.std():
        return False
    pulls, weights = (sketch.by_period((pattern * other).sum(1)) for other in (residual, pattern))
    amount = pulls.sum() / weights.sum()
    sigmas = pulls.sum() / np.sqrt(((pulls - amount * weights) ** 2).sum() + weights.sum() * residual.var())
    return bool(sigmas > SIGMAS and amount > 0.3)


def _interleaved(sketch: Sketch, groups: Ints, among: Bools) -> bool:
    """Whether three groups' residuals each go their own way, across the tree, as when the phases differ at the root.

    Whatever else goes wrong on a balanced feeder moves neighbours together.
    """
    member = groups[among] == np.arange(3)[:, None]
    if member.sum(1).min() < 2:
        return False
    correlation = _correlation(sketch, among)
    pairs = np.outer(member.sum(1), member.sum(1)) - np.diag(member.sum(1))
    by_group = member @ correlation @ member.T / pairs
    paths = sketch.model.paths[among].sum(1)
    apart = paths.sum(1)[:, None] + paths.sum(1) - 2 * paths @ paths.T + np.diag(np.full(len(paths), np.inf))
    of_neighbours = correlation[np.arange(len(paths)), apart.argmin(1)].mean()
    within, margin = np.diag(by_group), SIGMAS / np.sqrt(len(sketch.rows))
    between = by_group[np.triu_indices(3, 1)]
    return bool(
        within.mean() > max(of_neighbours + LEAST_LIKENESS, 0) + margin and between.max() < within.min() - margin
    )
