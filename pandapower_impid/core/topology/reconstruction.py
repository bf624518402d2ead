"""The tree of one station from its readings alone, by stepwise regression on branches.

A branch is the set of nodes that it supplies, and a tree is a family of such sets of which any two are nested or
apart. Node 0 is the station, and every other node is a customer with a branch of its own. The first tree clusters
the customers by the resistance that they share. Then branches are added, dropped and replaced while the evidence
grows; each such trial follows in closed form from the fit of the present tree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm

from ..arrays import Bools, Floats, Ints
from .regression import Branches, Station, TreeFit, likeliest_noise, white_noise
from .series import Series

Branch = frozenset[int]
Tree = dict[Branch, float]  # the loop resistance of each branch, in ohm

# A phased impedance as loop resistance, loop reactance, and the resistance and reactance of the neutral
FROM_LOOP = np.array([[1, 0, -1, 0], [0, 1, 0, -1], [1, 0, 2, 0], [0, 1, 0, 2]], float)
SHAPE = np.array([1, 0.2, 0.5, 0.1])  # of a four-core cable, per ohm of loop resistance
SHAPE_STD = np.array([0, 0.3, 0.05, 0.15])  # between the types of one station, from thin services to overhead lines
BRANCH_ODDS = np.log(1 / 3)  # that a given branch exists: three lines at a joint can part in three ways
MOST_ROUNDS = 60


@dataclass(frozen=True)
class Reconstruction:
    branches: list[Branch]  # parents first
    ohm: Floats  # (E, D)
    r_std: Floats  # (E,) of the loop resistance
    probability: Floats  # (E,) that a branch supplies just these nodes
    misfit: float  # share of the variance between the voltages that neither the tree nor independent noise explains


class Reconstructor:
    """For the readings at `size` nodes, the station among them."""

    def __init__(self, series: Series, size: int) -> None:
        self._size = size
        self._station, self._parts = Station(series, range(self._size)), 4 if series.phased else 2
        self._basis = FROM_LOOP[: self._parts, : self._parts]
        self._shape = SHAPE[: self._parts]
        self._noise = white_noise([self._station.voltage], self._station.count)
        self._all = frozenset(range(1, self._size))
        self._tree = _clustered(_shared_ohm(series, self._station, self._basis @ self._shape, self._size))
        if 0 not in series.sensor_node:
            del self._tree[self._all]  # no reading shows what all customers share
        self._scale = 2 * float(np.sqrt(np.mean(np.square(list(self._tree.values())))))

    def run(self) -> Iterator[None]:
        """Improve the tree until no change gains. Yields after each round."""
        self._noise = white_noise([self._fit().residuals], self._station.count)
        seen, most = set[frozenset[Branch]](), self._size
        for count in range(MOST_ROUNDS):
            fit = self._fit()
            self._learn(fit)
            changed = self._drop(fit) or self._grow(fit, most)
            if frozenset(self._tree) in seen and changed:  # changes that each gain have undone each other
                if most == 1:
                    return
                seen, most = set(), 1
            if not changed and count > 1:
                return
            seen.add(frozenset(self._tree))
            yield

    def result(self) -> Reconstruction:
        while self._drop(fit := self._fit()):
            pass
        branches, (mean, std), gains = list(self._tree), self._resistances(fit), self._trials(fit)[1]
        own = np.arange(len(fit.standard)).reshape(-1, self._parts)
        support = _support(fit.standard, fit.posterior.covariance, own)
        against = logsumexp(np.vstack([gains[:, :-1], -support, np.zeros(len(own))]), axis=0)
        probability = np.where([len(branch) > 1 for branch in branches], np.exp(-against), 1.0)
        # A line exists whatever the readings say of it, so its mean is that of the positive values
        cut = std * np.exp(norm.logpdf(mean / std) - norm.logcdf(mean / std))
        ohm = fit.ohm + np.outer(cut, self._basis @ self._shape)
        order = sorted(range(len(branches)), key=lambda e: (-len(branches[e]), min(branches[e])))
        noise = self._noise.floor * fit.residuals.shape[1] * self._station.count
        misfit = float((np.sum(fit.residuals**2) - noise) / np.sum(self._station.voltage**2))
        return Reconstruction([branches[e] for e in order], ohm[order], std[order], probability[order], misfit)

    def _fit(self) -> TreeFit:
        """Any loop resistance is possible beforehand; the rest of an impedance is about in proportion to it."""
        ohm = np.abs(list(self._tree.values()))
        spread = np.diag(SHAPE_STD[: self._parts]) * (ohm[:, None, None] + 1e-3 * self._scale)
        spread[:, :, 0] = self._scale * self._shape
        branches = Branches(self._beyond(list(self._tree)), np.zeros((len(ohm), self._parts)), self._basis @ spread)
        return TreeFit(self._station, branches, self._noise)

    def _learn(self, fit: TreeFit) -> None:
        """Take the noise, the resistances and the usual shape of the mains' impedance from the fit."""
        loop = np.linalg.solve(self._basis, fit.ohm.T).T
        self._noise, self._tree = likeliest_noise([fit]), dict(zip(self._tree, loop[:, 0].tolist(), strict=True))
        mains = np.array([len(branch) > 1 and ohm > 0 for branch, ohm in self._tree.items()])
        if mains.any():  # as far as the readings determine it, or it would drift
            determined = 1 - np.diag(fit.posterior.covariance).reshape(loop.shape)[mains]
            share, usual = np.average(determined, 0, loop[mains, 0]) ** 0.5, SHAPE[: self._parts]
            self._shape = (usual + share * (loop[mains].sum(0) / loop[mains, 0].sum() - usual)).clip(0.01)

    def _drop(self, fit: TreeFit) -> bool:
        """Drop the least supported branch while there is one without support. Returns whether there was."""
        mean, covariance = fit.standard, fit.posterior.covariance
        branches, own = list(self._tree), np.arange(len(mean)).reshape(-1, self._parts)
        left = [e for e, branch in enumerate(branches) if len(branch) > 1]
        while left and (support := _support(mean, covariance, own[left])).min() < 0:
            worst = left.pop(support.argmin())
            slope = np.linalg.solve(covariance[np.ix_(own[worst], own[worst])], covariance[own[worst]]).T
            mean, covariance = mean - slope @ mean[own[worst]], covariance - slope @ covariance[own[worst]]
            del self._tree[branches[worst]]
        self._tree = {b: self._scale * mean[own[e, 0]] for e, b in enumerate(branches) if b in self._tree}
        return len(self._tree) < len(branches)

    def _grow(self, fit: TreeFit, most: int) -> bool:
        """Add or replace up to `most` branches, best first and each at a joint of its own."""
        branches, (candidates, gains, ohm) = list(self._tree), self._trials(fit)
        parent, taken, count = _parents(branches, self._all), set[Branch](), 0
        for c in np.argsort(-gains.max(1, initial=-np.inf)):
            replaced = gains[c].argmax()
            if gains[c, replaced] <= 1e-3 or count == most:
                break
            old = branches[replaced : replaced + 1]
            joints = {min((b for b in (*branches, self._all) if candidates[c] <= b), key=len), *old}
            joints |= {parent[branch] for branch in old}
            if not joints & taken:
                self._tree = {b: r for b, r in self._tree.items() if b not in old} | {candidates[c]: ohm[c, replaced]}
                taken, count = taken | joints, count + 1
        return count > 0

    def _trials(self, fit: TreeFit) -> tuple[list[Branch], Floats, Floats]:
        """K candidates, with their (K, E + 1) gain and resistance in place of each branch, and last beside all."""
        branches = list(self._tree)
        candidates = _candidates(branches, self._all, 0 in self._station.sensor_node)
        if not candidates:
            return [], np.zeros((0, len(branches) + 1)), np.zeros((0, len(branches) + 1))
        beyond = self._beyond(candidates)
        slope, information, shift = fit.trial(beyond, np.tile(self._basis @ self._shape, (len(candidates), 1)))

        # Without a branch, a candidate gets what that one had explained of it
        mean, std = self._resistances(fit)
        freed = np.pad(shift[:: self._parts].T * self._scale / std, ((0, 0), (0, 1)))
        information = information[:, None] + freed**2 + self._scale**-2
        slope = slope[:, None] + freed * np.r_[mean / std, 0]
        gains = self._odds(slope / information, information**-0.5) - np.r_[self._odds(mean, std), 0]
        return candidates, np.where(_allowed(beyond, fit.branches.beyond), gains, -np.inf), slope / information

    def _resistances(self, fit: TreeFit) -> tuple[Floats, Floats]:
        """(E,) mean and standard deviation of the loop resistances."""
        own = slice(None, None, self._parts)
        return self._scale * fit.standard[own], self._scale * np.sqrt(np.diag(fit.posterior.covariance)[own])

    def _odds(self, mean: Floats, std: Floats) -> Floats:
        """The support of branches by their resistance alone."""
        return (mean / std) ** 2 / 2 + np.log(2 * std / self._scale) + log_ndtr(mean / std) + BRANCH_ODDS

    def _beyond(self, branches: list[Branch]) -> Bools:
        beyond = np.zeros((self._size, len(branches)), bool)
        for e, branch in enumerate(branches):
            beyond[list(branch), e] = True
        return beyond


def _support(mean: Floats, covariance: Floats, own: Ints) -> Floats:
    """(E,) log odds for a positive resistance against no branch, by the Savage-Dickey ratio of (E, D) unknowns."""
    centre, blocks = mean[own], covariance[own[:, :, None], own[:, None]]
    distance = (centre * np.linalg.solve(blocks, centre[..., None])[..., 0]).sum(1)
    positive = np.log(2) + log_ndtr(centre[:, 0] / np.sqrt(blocks[:, 0, 0]))
    return (distance + np.linalg.slogdet(blocks)[1]) / 2 + positive + BRANCH_ODDS


def _shared_ohm(series: Series, station: Station, shape: Floats, size: int) -> Floats:
    """(size - 1, size - 1) the resistance that the paths to two customers share, by a regression without any tree."""
    loads, sensors = np.eye(size)[station.load_node], np.eye(size)[station.sensor_node]
    voltage = station.snapshots()[1] @ station.contrasts.T
    responses = []
    for group, coupling in zip(station.groups, station.coupling @ shape, strict=True):
        drops = (series.current * coupling).real @ loads
        gram = drops.T @ drops
        # It fades once there are 30 snapshots for each load, to a thousandth of what a typical load brings
        ridge = 1e-3 * np.trace(gram) / size * max(1, 30 * size / station.count) + 1e-30
        covariance = np.linalg.inv(gram + ridge * np.eye(size))
        weight = (1 / np.diag(covariance) - ridge).clip(0) * (group.stop - group.start > 1)
        responses.append((sensors[group], -(covariance @ drops.T @ voltage[:, group]).T, weight))

    # Each response is known only up to a constant for each phase and load, which symmetry and the station fix
    offsets, shared = np.zeros((len(responses), size)), np.zeros((size, size))
    weights = np.sum([np.outer(at.sum(0), weight) for at, _, weight in responses], 0)
    weights = weights + weights.T
    for _ in range(100):
        total = np.sum([at.T @ (r + offset) * w for (at, r, w), offset in zip(responses, offsets, strict=True)], 0)
        shared = (total + total.T) / weights.clip(1e-300)
        shared[0] = shared[:, 0] = 0
        for offset, (at, response, _) in zip(offsets, responses, strict=True):
            offset[:] = np.mean(at @ shared - response, 0)
    shared = shared[1:, 1:]
    return shared if 0 in station.sensor_node else shared - np.quantile(shared, 0.05)


def _clustered(shared: Floats) -> Tree:
    """The binary tree in which those customers join first who share most, by average linkage."""
    top = shared.max()
    depth = {frozenset([node + 1]): own for node, own in enumerate(np.diag(shared))}
    branches, tree = list(depth), Tree()
    for a, b, distance, _ in linkage(squareform(top - shared, checks=False), "average"):
        children = branches[int(a)], branches[int(b)]
        branches.append(children[0] | children[1])
        depth[branches[-1]] = top - distance
        tree |= {child: depth[child] - depth[branches[-1]] for child in children}
    return tree | {branches[-1]: depth[branches[-1]]}


def _parents(branches: list[Branch], everyone: Branch) -> dict[Branch, Branch]:
    """The smallest branch around each, or `everyone`."""
    parent, innermost = {}, dict.fromkeys(everyone, everyone)
    for branch in sorted(branches, key=len, reverse=True):
        parent[branch] = innermost[min(branch)]
        innermost |= dict.fromkeys(branch, branch)
    return parent


def _candidates(branches: list[Branch], everyone: Branch, metered_root: bool) -> list[Branch]:
    """The branches one step from the tree: two at a joint together, all there but one, or one moved past a joint."""
    parent, children = _parents(branches, everyone), dict[Branch, list[Branch]]()
    for branch in branches:
        if branch != everyone:
            children.setdefault(parent[branch], []).append(branch)
    found = [everyone] * metered_root
    for joint, own in children.items():
        found += [a | b for a, b in combinations(own, 2)] + [joint - child for child in own]
        for sibling in children[parent[joint]] if joint != everyone else ():
            found += [part | sibling for child in own for part in (child, joint - child) if sibling != joint]
    known = {*branches, frozenset(), *[everyone] * (not metered_root)}
    return [branch for branch in dict.fromkeys(found) if branch not in known]


def _allowed(candidates: Bools, branches: Bools) -> Bools:
    """(K, E + 1) whether a candidate may replace a branch that it overlaps, and last whether it fits beside all."""
    common, sizes = candidates.T.astype(float) @ branches, branches.sum(0)
    crossing = (common > 0) & (common < sizes) & (common < candidates.sum(0)[:, None])
    others = crossing.sum(1, keepdims=True) - crossing
    return np.column_stack([(others == 0) & (common > 0) & (sizes > 1), ~crossing.any(1)])
