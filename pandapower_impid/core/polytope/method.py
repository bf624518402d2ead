"""The method of Rosato, Nespoli and Medici: all impedances that fit the readings, sampled and drawn to the library."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from ...findings import listing, refusal
from ..arrays import Floats, Ints
from ..estimate import Estimate
from ..inference.fit import Fit
from ..inference.gauss_newton import regress
from ..measurement.model import Model
from ..measurement.noise import FINEST_VOLTAGE, Known
from ..thinning import DEFAULT_COUNT, thin

MIN_SAMPLES = 20  # with fewer, a share of 95 % means nothing
MAX_COUNT = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Polytope:
    """The paper's method, for readings with little noise. Its symbols are given in brackets.

    Args:
        n_samples: Uniform samples of the polytope (m).
        kappa: How far a solution may miss a reading, as a multiple of the readings' error bound (kappa).
        error_bound: "noise" takes the largest error that the residuals suggest, so that the truth is likely to lie
            in the polytope. "minimax" takes the residual of the minimax fit, as the paper does, which is smaller.
            By default "noise", and "minimax" for plain LinDistFlow, whose own error is not noise.
        relinearize: Correct LinDistFlow by the AC power flow at the current estimate.
        r_bounds: Factors on the least and the greatest resistance in a line's library (r_lo, r_hi).
        x_bounds: The same for reactance (x_lo, x_hi).
        lower_line: Slope, and intercept in ohm/km, of a lower bound on x against r (m_lo, b_lo). By default it
            follows each line's library.
        upper_line: The same for an upper bound (m_hi, b_hi).
        free: The lines to sample, by index in `net.line`; the others stay at the Chebyshev centre. By default,
            all that the readings leave open.
        refine: Draw the samples towards the library.
        keep_sums: At rho = 0, snap a chain's lines from the longest to the shortest, each making up for those
            before it. The paper snaps each on its own, which loses the sum that the readings determine.
        rho: Weight of the penalty for leaving the polytope during refinement (rho). At 0, samples snap to the library.
        learning_rate: The longest step of refinement, as a share of the line's impedance (lambda).
        n_steps: Steps of refinement under a penalty.
        n_solutions: How many nets `solution_nets` gives by default (m').
        n_neighbors: Thin on a graph of this many neighbours (K). By default the native toolchain uses all distances.
        toolchain: "native", or "published": Pyomo, PolyRound, PolytopeWalk and apricot, from the extra `paper`.
    """

    n_samples: int = 2000
    kappa: float = 1.05
    error_bound: str | None = None
    relinearize: bool = True
    r_bounds: tuple[float, float] = (0.9, 1.1)
    x_bounds: tuple[float, float] = (0.9, 1.1)
    lower_line: tuple[float, float] | None = None
    upper_line: tuple[float, float] | None = None
    free: tuple[int, ...] | None = None
    refine: bool = True
    keep_sums: bool = True
    rho: float = 0.0
    learning_rate: float = 0.01
    n_steps: int = 200
    n_solutions: int = DEFAULT_COUNT
    n_neighbors: int | None = None
    toolchain: str = "native"

    _DOUBTED: ClassVar[float] = 0.01
    _IN_BUNDLES: ClassVar[bool] = False  # the paper has one polytope for a whole tree

    def __post_init__(self) -> None:
        for name, (convert, holds, wanted) in _RULES.items():
            given = getattr(self, name)
            if given is None and Polytope.__dataclass_fields__[name].default is None:
                continue
            try:
                value = convert(given)
            except TypeError:
                value = None
            if value is None or not holds(value):
                raise refusal("bad_option", f"Polytope's {name} must be {wanted}, not {given!r}.")
            object.__setattr__(self, name, value)

    @property
    def _by_minimax(self) -> bool:
        return self.error_bound == "minimax" if self.error_bound else not self.relinearize

    def _regress(self, model: Model, device: str = "cpu") -> Fit:
        from .doubts import check_size

        check_size(model.feeder, self.n_samples)
        if len(lines := model.feeder.lines.label[model.feeder.lines.unknown_length]):
            message = f"Polytope needs a length_km for {listing('line', lines)}. Give an estimate, or use Posterior."
            raise refusal("bad_length", message, lines=lines)
        return regress(model, Known(least_voltage=FINEST_VOLTAGE), device=device)

    def _identify(self, fit: Fit, rng: np.random.Generator, device: str) -> Estimate:
        from .pipeline import identify

        return identify(_without_spikes(fit), self, rng, device)

    def _thin(self, points: Floats, count: int | None) -> tuple[Ints, Floats]:
        count = count or self.n_solutions
        if self.toolchain == "native" and self.n_neighbors is None:
            return thin(points, count)
        from .neighbours import thin_on_graph

        return thin_on_graph(points, count, self.n_neighbors, self.toolchain)


def _without_spikes(fit: Fit) -> Model:
    """A single stray reading would set the width of the whole polytope."""
    model = fit.model
    if not fit.spikes.any():
        return model
    vm_pu = model.meters.vm_pu.copy()
    vm_pu[:, model.sensors] = np.where(fit.spikes, np.nan, model.vm_pu)
    return replace(model, meters=replace(model.meters, vm_pu=vm_pu))


def _whole(value: Any) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError
    return int(value)


def _number(value: Any) -> float:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise TypeError
    return float(value)


def _flag(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError
    return bool(value)


def _numbers(values: Any) -> tuple[float, ...]:
    return tuple(map(_number, values))


_COUNT = (_whole, lambda n: 1 <= n <= MAX_COUNT, f"a whole number from 1 to {MAX_COUNT:,}")
_FLAG = (_flag, lambda _: True, "True or False")
_BOUNDS = (_numbers, lambda b: len(b) == 2 and 0 <= b[0] < 1 < b[1], "two factors, one from 0 to below 1, one above 1")
_LINE = (_numbers, lambda line: len(line) == 2, "a slope and an intercept in ohm/km")

# By option: the conversion to a plain value, the condition on it, and both in words
_RULES: dict[str, tuple[Any, Any, str]] = {
    "n_samples": (
        _whole,
        lambda n: MIN_SAMPLES <= n <= MAX_COUNT,
        f"a whole number from {MIN_SAMPLES} to {MAX_COUNT:,}",
    ),
    "kappa": (_number, lambda kappa: kappa > 1, "a number above 1"),
    "error_bound": (str, ("noise", "minimax").__contains__, '"noise" or "minimax"'),
    "relinearize": _FLAG,
    "r_bounds": _BOUNDS,
    "x_bounds": _BOUNDS,
    "lower_line": _LINE,
    "upper_line": _LINE,
    "free": (lambda lines: tuple(map(_whole, lines)), lambda _: True, "a list of indexes in net.line"),
    "refine": _FLAG,
    "keep_sums": _FLAG,
    "rho": (_number, lambda rho: rho >= 0, "a number, 0 or more"),
    "learning_rate": (_number, lambda rate: 0 < rate <= 1, "above 0 and at most 1"),
    "n_steps": _COUNT,
    "n_solutions": _COUNT,
    "n_neighbors": _COUNT,
    "toolchain": (str, ("native", "published").__contains__, '"native" or "published"'),
}
