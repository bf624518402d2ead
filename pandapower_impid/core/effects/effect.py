"""What the fit needs to know of a source of error."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...findings import Finding
from ..arrays import Floats
from ..gaussian import Gaussian
from ..measurement.model import Model
from ..measurement.noise import Known
from ..measurement.observations import Observations
from ..network.earthing import Neutral
from ..network.powerflow import Circuit
from .jacobian import Jacobian

if TYPE_CHECKING:
    from ..inference.fit import Fit


@dataclass(frozen=True)
class Network:
    """The feeder at the point where the fit is linearised."""

    readings: Observations
    circuit: Circuit
    neutral: Neutral | None


@dataclass(frozen=True)
class Setting(Network):
    """With what a round knows of the meters."""

    sensitivity: Floats  # (2 J, M)
    power_std: Floats  # (2 J,) MW, the noise in the powers
    least_offset: float  # pu, by which the model itself may be off at a sensor
    known: Known


@dataclass(frozen=True)
class Spread:
    """The prior of a standard deviation that the readings are to tell (16)."""

    low: float  # of its usual range
    high: float
    most: float  # that is physically possible
    usual: float = 0.75  # chance of the usual range; else it may be any up to `most`, or none as in a simulation


@dataclass(frozen=True)
class Block:
    """An effect's parameters in one round."""

    jacobian: Jacobian
    prior: Gaussian
    spread: Spread | None = None  # further to the prior's
    scale_std: float = 0.0  # of a further part that scales all drops alike, and is left to `FeederFactors`


class Effect(ABC):
    """Parameters that are constant over the series. What changes with time is noise; see `inference.bands`.

    An effect acts on the powers, on the voltages or on the sensors, and overrides the method for that.
    """

    name: ClassVar[str]  # as in docs/model.md
    shared_by: ClassVar[str]  # what has one value of it
    of_grid: ClassVar[bool]  # else of the meters, or of the loads
    hides_mistakes: ClassVar[bool] = False  # so the screening fits without it, as do readings from a calculation
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of each value, if the readings may push it too far

    @abstractmethod
    def start(self, readings: Observations) -> Floats:
        """Its values before any fit; none if the feeder lacks it."""

    @abstractmethod
    def block(self, at: Setting) -> Block:
        """The Jacobian by its values, and their prior."""

    def power_factors(self, readings: Observations, values: Floats) -> Floats | float:
        """(2 J,) on the powers that are read."""
        return 1.0

    def added_powers(self, readings: Observations, values: Floats) -> Floats | float:
        """(R, 2 J) per unit of each of the load prior's profiles."""
        return 0.0

    def added_voltages(self, at: Network, values: Floats) -> Floats | float:
        """(F, M) per unit of each feature."""
        return 0.0

    def sensor_factors(self, values: Floats) -> Floats | float:
        """(M,) from the true voltages to the readings."""
        return 1.0

    def review(self, fit: "Fit") -> tuple[Model, list[Finding]]:
        """Its test of the screening's fit: the model as it should be fitted from now on, and what the user is told."""
        return fit.model, []
