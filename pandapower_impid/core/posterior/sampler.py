"""Independent replicas of a Markov chain over the options, the impedances and the prior's parameters."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints
from ..inference.gaussian import Gaussian, Likelihood
from ..kernels.layout import LINKS, ROLES, Blocks, Scratch, State, Structure, Target
from ..kernels.random import streams
from ..kernels.regrow import grow, sample
from ..kernels.threads import thread_map
from ..network.feeder import NO_TYPE
from .blocks import Planner, stand_in
from .options import Menu
from .prior import JOINT, Prior

COOLING = np.geomspace(1, 30, 12)  # powers of the posterior on the way to its mode
AVERAGED = 6  # sweeps; one draw of the prior's parameters from each replica is too rough a mean for the mode
BY_CHANCE, BY_MERIT = 6, 12  # candidates of a chain in a sweep: among all its options, and among those drawn before


class Sampler:
    def __init__(
        self, prior: Prior, likelihood: Likelihood, menu: Menu, replicas: int, rng: np.random.Generator, device: str
    ) -> None:
        self.menu, self._prior, self._likelihood, self._device = menu, prior, likelihood, device
        self._options, parts = menu.options, menu.options.mean.shape[1]
        self._target = Target(likelihood.centre, likelihood.gradient, likelihood.precision, (0,) * parts)
        self.state = _initial_state(prior, menu, streams(rng, replicas))
        self._scratch = _scratch(self.state, menu, parts)
        self._stand_in = stand_in(menu, menu.weight)
        self._planner = Planner(likelihood, menu, self._stand_in)
        self._blocks: Blocks | None = None

    def grow(self, particles: int, shifts: Floats | None = None) -> Floats:
        """Start each replica by sequential Monte Carlo. Returns its log evidence under the plain prior.

        With (K, N) `shifts`, the replicas take turns at these, as if the readings saw the impedances plus the shift.
        """
        (replicas, chains), size = self.state.choice.shape, self.state.ohm.shape[1]
        shifts = np.zeros((1, size)) if shifts is None else shifts[:replicas]
        problem = self.menu.options, self._prior.structure, self._planner.whole()
        log_weight = np.zeros(replicas)

        def of_stratum(k: int) -> None:
            own = slice(k * replicas // len(shifts), (k + 1) * replicas // len(shifts))
            shape, centre = (own.stop - own.start, particles), self._target.centre - shifts[k]
            state, scratch = (type(held)._make(a[own] for a in held) for held in (self.state, self._scratch))
            swarm = np.zeros((*shape, size)), np.full((*shape, chains), -1), np.zeros(shape), log_weight[own]
            grow.run(
                shape[0], *problem, self._target._replace(centre=centre), state, scratch, *swarm, device=self._device
            )
            log_weight[own] += self._log_constant(replace(self._likelihood, centre=centre))

        thread_map(of_stratum, range(len(shifts)))
        return log_weight

    def release(self, likelihood: Likelihood, sources: Ints) -> None:
        """Go on under another likelihood, each replica from the state of its source."""
        self.state.ohm[:], self.state.choice[:] = self.state.ohm[sources], self.state.choice[sources]
        self._likelihood = likelihood
        self._target = Target(likelihood.centre, likelihood.gradient, likelihood.precision, self._target.parts)
        self._planner, self._blocks = Planner(likelihood, self.menu, self._stand_in, self._planner.order), None

    def sweep(self, count: int, kept: int, learn: bool = True) -> tuple[Ints, Floats]:
        """(R, kept, n) options and (R, kept, N) impedances of the last of `count` sweeps."""
        return self._sweep(np.ones(count), kept, learn)

    def adapt(self, choices: Ints) -> None:
        """Move stand-ins and attention towards the options drawn so far. They shape the proposals, not the answer."""
        drawn = np.bincount(choices.ravel(), minlength=len(self.menu.weight)) / choices[..., 0].size
        options, counts = self.menu.options, np.diff(self.menu.options.start)
        attention = np.minimum(BY_CHANCE / np.repeat(counts, counts) + BY_MERIT * drawn, 1)
        self._options = options._replace(attention=attention, log_weight=options.log_weight - np.log(attention))
        self._stand_in = stand_in(self.menu, 0.9 * drawn + 0.1 * self.menu.weight)
        self._planner, self._blocks = Planner(self._likelihood, self.menu, self._stand_in, self._planner.order), None

    def mode(self, choices: Ints) -> Ints:
        """(n,) the most probable options that cooling finds, under the mean of the prior's parameters.

        The replicas are of no further use afterwards.
        """
        state = self.state
        parameters = state.share, state.stay, state.reliability
        means = [np.zeros(parameter.shape[1:]) for parameter in parameters]
        for _ in range(AVERAGED):
            self.sweep(1, 0)
            means = [mean + parameter.mean(0) / AVERAGED for mean, parameter in zip(means, parameters, strict=True)]
        for parameter, mean in zip(parameters, means, strict=True):
            parameter[:] = mean
        self._options = self.menu.options
        cooled, _ = self._sweep(COOLING, 1, learn=False)
        drawn = choices.reshape(-1, choices.shape[-1])
        likeliest = np.array([np.bincount(column).argmax() for column in drawn.T])
        rivals = np.unique(np.vstack([cooled[:, 0], likeliest]), axis=0)
        return rivals[np.argmax(thread_map(self._log_posterior, rivals))]

    def _sweep(self, powers: Floats, kept: int, learn: bool) -> tuple[Ints, Floats]:
        if self._blocks is None:
            self._blocks = self._planner.local(self._prior.structure)
        replicas, chains = self.state.choice.shape
        choices, ohms = np.zeros((replicas, kept, chains), int), np.zeros((replicas, kept, self.state.ohm.shape[1]))
        problem = self._options, self._prior.structure, self._blocks, self._target
        sample.run(replicas, *problem, self.state, self._scratch, powers, learn, choices, ohms, device=self._device)
        return choices, ohms

    def _log_posterior(self, choice: Ints) -> float:
        """With the impedances integrated out, under the first replica's parameters, up to a constant."""
        options, tree, likelihood = self.menu.options, self._prior.structure, self._likelihood
        below = np.flatnonzero(tree.parent >= 0)
        below = below[options.first[choice[below]] == options.last[choice[tree.parent[below]]]]
        line = tree.first_line[below]
        value = self.state.bonus[0, tree.link[line], tree.role[line], options.first[choice[below]]].sum()
        value += self.state.log_prior[0, choice].sum()

        roots, at = self.menu.root[choice], likelihood.about(options.mean[choice].ravel())

        def whitened(matrix: Floats) -> Floats:
            return (roots.swapaxes(1, 2) @ matrix.reshape(*roots.shape[:2], -1)).reshape(matrix.shape)

        unit = Gaussian.standard(len(at.centre))
        of_errors = Likelihood(unit.mean, whitened(at.gradient), whitened(whitened(at.precision).T), at.log_value)
        return float(value + of_errors.posterior(unit).log_evidence)

    def _log_constant(self, likelihood: Likelihood) -> float:
        """What the kernel's weights leave out of the evidence."""
        tree, state = self._prior.structure, self.state
        # The kernel's weights are relative to the Gaussian approximation, whose integral this is
        approximate = likelihood.posterior(self._stand_in)
        changes = np.log1p(-state.stay[0, tree.link[:-1]]).sum()
        records = np.log((1 - state.reliability[0]) * tree.record_chance[tree.record >= 0]).sum()
        return float(approximate.log_peak + changes + records)


def _initial_state(prior: Prior, menu: Menu, random: Ints) -> State:
    replicas, families, tree = len(random), prior.n_families, prior.structure
    stay = tree.stay_odds[:, 0] / tree.stay_odds.sum(1)
    stay[JOINT], chains = _first_stay_at_joints(tree), len(tree.parent)
    return State(
        random=random,
        ohm=np.zeros((replicas, chains * menu.options.mean.shape[1])),
        choice=np.zeros((replicas, chains), int),
        share=np.tile(np.column_stack([prior.plain_share, np.ones(ROLES)]), (replicas, 1, 1)),
        stay=np.tile(stay, (replicas, 1)),
        reliability=np.full(replicas, 2 / 3),
        log_prior=np.zeros((replicas, len(menu.weight))),
        bonus=np.zeros((replicas, LINKS, ROLES, families + 2)),
    )


def _first_stay_at_joints(tree: Structure) -> float:
    """As the records have it; without them, a GIS export is taken to cut each cable into many lines."""
    joints = np.flatnonzero(tree.link[:-1] == JOINT)
    above, below = tree.record[joints - 1], tree.record[joints]
    recorded = (above != NO_TYPE) & (below != NO_TYPE)
    unrecorded = np.clip(1 - len(tree.parent) / np.maximum(2 * len(joints), 1), 0.5, 0.99)
    return float((np.sum(recorded & (above == below)) + 2 * unrecorded) / (recorded.sum() + 2))


def _scratch(state: State, menu: Menu, parts: int) -> Scratch:
    """Small arrays are padded, or replicas on different threads would write to one cache line."""
    replicas, pad = len(state.ohm), 16
    return Scratch(
        gradient=np.zeros_like(state.ohm),
        trial=np.zeros_like(state.choice),
        whitened=np.zeros_like(state.ohm),
        step=np.zeros_like(state.ohm),
        candidates=np.tile(np.arange(len(menu.weight)), (replicas, 1)),
        ends=np.tile(menu.options.start[1:], (replicas, 1)),
        weights=np.zeros((replicas, np.diff(menu.options.start).max() + pad)),
        small=np.zeros((replicas, 5 + pad, parts)),
        by_family=np.zeros((replicas, ROLES + 2, state.share.shape[2])),
        links=np.zeros((replicas, LINKS, 2)),
    )
