"""Independent replicas of a Markov chain over the options, the impedances and the prior's parameters."""

import numpy as np

from ..arrays import NO_TYPE, Floats, Ints
from ..gaussian import Gaussian, Likelihood
from ..kernels.device import array_module, to_device, to_host
from ..kernels.layout import LINKS, ROLES, Blocks, Scratch, State, Structure, Target
from ..kernels.monte_carlo import particle_filter, sample
from ..kernels.random import streams
from ..kernels.threads import blocks, thread_map
from .blocks import Planner, gaussian_approximation, lay_out
from .options import Mixture
from .prior import JOINT, Prior

COOLING = np.geomspace(1, 30, 12)  # powers of the posterior on the way to its mode
AVERAGED = 6  # sweeps; one draw of the prior's parameters from each replica is too rough a mean for the mode
# A chain's candidates in a sweep: so many among all its options, by their plain prior, and by the draws so far.
# A run can change to a type only if that is a candidate all along it, hence the many by the prior.
BY_CHANCE, BY_PRIOR, BY_MERIT = 3, 16, 12
LEAST_STRIDE = 8  # slots, so that a chance to be a candidate is not rounded by much
RUNS_FROM = 12  # samples
CHAINS_A_LAUNCH = 500  # times sweeps, or times particles; a GPU that drives a display ends launches of a few seconds


class Sampler:
    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        mixture: Mixture,
        replicas: int,
        rng: np.random.Generator,
        device: str,
        planner: Planner | None = None,
    ) -> None:
        self.mixture, self._prior, self._likelihood, self._device = mixture, prior, likelihood, device
        self._options, self._parts = mixture.options, mixture.options.mean.shape[1]
        self.state = _initial_state(prior, mixture, streams(rng, replicas))
        self._scratch = _scratch(self.state, mixture)
        self._approximation = gaussian_approximation(mixture, mixture.weight)
        self.planner = planner or Planner(likelihood, self._approximation, self._parts)
        self._blocks: Blocks | None = None
        self._sweeps = 0
        self.common = np.zeros((0, len(likelihood.centre)))  # see `Target`

    def particle_filter(self, particles: int, shifts: Floats | float = 0.0) -> Floats:
        """Start each replica by sequential Monte Carlo. Returns its log evidence under the plain prior.

        With (R, N) `shifts`, it is as if a replica's readings saw the impedances plus its shift.
        """
        state, tree, likelihood = self.state, self._prior.structure, self._likelihood
        (replicas, chains), size = state.choice.shape, state.ohm.shape[1]
        state.ohm[:] = likelihood.centre - shifts
        away = (state.ohm - self._approximation.mean) / self._approximation.std
        shape, device, xp = (replicas, particles), self._device, array_module(self._device)
        swarm = xp.zeros((*shape, size)), xp.zeros((*shape, chains), int) - 1, xp.zeros(shape), xp.zeros(replicas)
        whole = lay_out(self.planner.whole(), likelihood, self.mixture, self._approximation)
        given = self.mixture.options, tree, whole, self._target, state, self._scratch
        *problem, state, scratch = (to_device(held, device) for held in given)
        for ranks in self._launches(chains, particles):
            particle_filter.run(replicas, *problem, state, scratch, *swarm, ranks.start, ranks.stop, device=device)
        self.state = state = State._make(map(to_host, state))
        # The kernel's weights are relative to the peak under the approximations, and leave out the prior's constants
        peak = likelihood.log_value + (to_host(scratch.whitened) ** 2 - away**2).sum(1) / 2
        changes = np.log1p(-state.stay[0, tree.link[:-1]]).sum()
        records = np.log((1 - state.reliability[0]) * tree.record_chance[tree.record >= 0]).sum()
        return to_host(swarm[-1]) + peak + changes + records

    def release(self, likelihood: Likelihood, sources: Ints) -> None:
        """Go on under another likelihood, each replica from the state of its source."""
        self.state.ohm[:], self.state.choice[:] = self.state.ohm[sources], self.state.choice[sources]
        self._likelihood, self._blocks = likelihood, None

    def sweep(self, count: int, kept: int) -> tuple[Ints, Floats]:
        """(R, kept, n) options and (R, kept, N) impedances of the last of `count` sweeps."""
        return self._sweep(np.ones(count), kept, learn=True)

    def adapt(self, choices: Ints) -> None:
        """Suit candidates, approximations and blocks to the (..., n) options drawn so far. That changes no answer."""
        options, counts = self.mixture.options, np.diff(self.mixture.options.start)
        choices = choices.reshape(-1, len(counts))
        drawn = np.bincount(choices.ravel(), minlength=len(self.mixture.weight)) / len(choices)
        stride = np.maximum(-(-counts // BY_CHANCE), LEAST_STRIDE)
        chance = np.minimum(
            BY_CHANCE / np.repeat(counts, counts) + BY_PRIOR * self.mixture.weight + BY_MERIT * drawn, 1
        )
        slots = np.rint(chance * np.repeat(stride, counts)).astype(int)
        self._options = options._replace(
            log_weight=options.log_weight - np.log(slots),
            slot_at=np.r_[0, np.cumsum(slots)],
            in_slot=np.repeat(np.arange(len(slots)), slots),
            stride=stride,
        )
        self._approximation = gaussian_approximation(self.mixture, 0.9 * drawn + 0.1 * self.mixture.weight)
        self._blocks = self._local_blocks(choices)

    def mode(self, choices: Ints) -> Ints:
        """(n,) the most probable options that cooling finds, under the mean of the prior's parameters.

        The replicas are of no further use afterwards.
        """
        means = dict.fromkeys(("share", "stay", "reliability"), 0.0)
        for _ in range(AVERAGED):
            self.sweep(1, 0)
            means = {name: mean + getattr(self.state, name).mean(0) / AVERAGED for name, mean in means.items()}
        for name, mean in means.items():
            getattr(self.state, name)[:] = mean
        self._options = self.mixture.options
        cooled, _ = self._sweep(COOLING, 1, learn=False)
        drawn = choices.reshape(-1, choices.shape[-1])
        likeliest = np.array([np.bincount(column).argmax() for column in drawn.T])
        rivals = np.unique(np.vstack([cooled[:, 0], likeliest]), axis=0)
        return rivals[np.argmax(thread_map(self._log_posterior, rivals))]

    @property
    def _target(self) -> Target:
        likelihood, felt = self._likelihood, self.common @ self._likelihood.precision
        return Target(
            likelihood.centre, likelihood.gradient, likelihood.precision, self.common, felt, (0,) * self._parts
        )

    def _local_blocks(self, choices: Ints) -> Blocks:
        some = choices[:: -(-len(choices) // RUNS_FROM)]
        visits = self.planner.local(self._prior.structure, self.mixture.options, some)
        return lay_out(visits, self._likelihood, self.mixture, self._approximation)

    def _sweep(self, powers: Floats, kept: int, learn: bool) -> tuple[Ints, Floats]:
        self._blocks = self._blocks or self._local_blocks(self.state.choice)
        (replicas, chains), device, xp = self.state.choice.shape, self._device, array_module(self._device)
        given = self._options, self._prior.structure, self._blocks, self._target, self.state, self._scratch, powers
        *problem, state, scratch, powers = (to_device(held, device) for held in given)
        choices, ohms = xp.zeros((replicas, kept, chains), int), xp.zeros((replicas, kept, chains * self._parts))
        for some in self._launches(len(powers), chains):
            run = powers, learn, self._sweeps, choices, ohms, some.start, some.stop
            sample.run(replicas, *problem, state, scratch, *run, device=device)
        self.state, self._sweeps = State._make(map(to_host, state)), self._sweeps + len(powers)
        return to_host(choices), to_host(ohms)

    def _launches(self, count: int, draws_each: int) -> list[slice]:
        return blocks(count, -(-CHAINS_A_LAUNCH // draws_each) if self._device == "cuda" else count)

    def _log_posterior(self, choice: Ints) -> float:
        """With the impedances integrated out, under the first replica's parameters, up to a constant."""
        options, tree, likelihood = self.mixture.options, self._prior.structure, self._likelihood
        below = np.flatnonzero(tree.parent >= 0)
        below = below[options.first[choice[below]] == options.last[choice[tree.parent[below]]]]
        line = tree.first_line[below]
        value = self.state.bonus[0, tree.link[line], tree.role[line], options.first[choice[below]]].sum()
        value += self.state.log_prior[0, choice].sum()

        roots, at = np.linalg.cholesky(self.mixture.covariance[choice]), likelihood.about(options.mean[choice].ravel())

        def whitened(matrix: Floats) -> Floats:
            return (roots.swapaxes(1, 2) @ matrix.reshape(*roots.shape[:2], -1)).reshape(matrix.shape)

        unit = Gaussian.standard(len(at.centre))
        of_errors = Likelihood(unit.mean, whitened(at.gradient), whitened(whitened(at.precision).T), at.log_value)
        return float(value + of_errors.posterior(unit).log_evidence)


def _initial_state(prior: Prior, mixture: Mixture, random: Ints) -> State:
    replicas, families, tree = len(random), prior.n_families, prior.structure
    stay = tree.stay_odds[:, 0] / tree.stay_odds.sum(1)
    stay[JOINT], chains = _first_stay_at_joints(tree), len(tree.parent)
    return State(
        random=random,
        ohm=np.zeros((replicas, chains * mixture.options.mean.shape[1])),
        choice=np.zeros((replicas, chains), int),
        share=np.tile(np.column_stack([prior.plain_share, np.ones(ROLES)]), (replicas, 1, 1)),
        stay=np.tile(stay, (replicas, 1)),
        reliability=np.full(replicas, 2 / 3),
        log_prior=np.zeros((replicas, len(mixture.weight))),
        bonus=np.zeros((replicas, LINKS, ROLES, families + 2)),
    )


def _first_stay_at_joints(tree: Structure) -> float:
    """As the records have it; without them, a GIS export is taken to cut each cable into many lines."""
    joints = np.flatnonzero(tree.link[:-1] == JOINT)
    above, below = tree.record[joints - 1], tree.record[joints]
    recorded = (above != NO_TYPE) & (below != NO_TYPE)
    unrecorded = np.clip(1 - len(tree.parent) / np.maximum(2 * len(joints), 1), 0.5, 0.99)
    return float((np.sum(recorded & (above == below)) + 2 * unrecorded) / (recorded.sum() + 2))


def _scratch(state: State, mixture: Mixture) -> Scratch:
    """Small arrays are padded, or replicas on different threads would write to one cache line."""
    replicas, pad = len(state.ohm), 16
    return Scratch(
        gradient=np.zeros_like(state.ohm),
        trial=np.zeros_like(state.choice),
        whitened=np.zeros_like(state.ohm),
        step=np.zeros_like(state.ohm),
        candidates=np.tile(np.arange(len(mixture.weight)), (replicas, 1)),
        ends=np.tile(mixture.options.start[1:], (replicas, 1)),
        weights=np.zeros((replicas, np.diff(mixture.options.start).max() + pad)),
        by_family=np.zeros((replicas, ROLES + 1, state.share.shape[2])),
        links=np.zeros((replicas, LINKS, 2)),
    )
