"""Every bar that a suspicion has to clear, with the rate of false alarms that it aims at.

A finding needs both significance and size. Real readings never follow a model exactly, so on a long series any
pattern is significant.
"""

from scipy.special import ndtri


def _sigmas(rate: float, tests: float) -> float:
    """The standard errors that chance exceeds on this share of sound feeders, in any of so many tests."""
    return float(-ndtri(rate / tests))


# Significance, in standard errors that allow for lasting errors
LOOK = _sigmas(rate=1e-3, tests=1)  # 3.1: worth the rest of a score test
DOUBT = _sigmas(rate=1e-4, tests=1)  # 3.7: a warning from one figure of the whole feeder
RANGE = _sigmas(rate=1e-3, tests=30)  # 4.0: how far an impedance may lie from its estimate
SUSPICION = _sigmas(rate=3e-4, tests=1e3)  # 5.0: worth a trial fit; some tests for each meter
ACCUSATION = _sigmas(rate=1e-7, tests=1e5)  # 7.0: a warning without a trial; a test for each load, line and time

# Log evidence. Chance gives a wrong repair a lead of x in less than exp(-x) of its trials.
REPAIR = 12.0  # 6e-6: over the readings as they are
RIVAL = 6.0  # 2e-3: over each other explanation
HALF = 2.0  # 0.14 in one half of the series, 0.02 in both
UNIT = 20.0  # 2e-9: of a factor on all powers, which has the library's errors against it too

# Size: what sound readings and nets do show
RESOLUTION = 1e-3  # of the voltage drops, the model's own error
COUPLING = 0.03  # of a load's drop at its own bus, what interval means and power gains leave at others
METER_NOISE = 0.02  # of a power, the coarsest meter class
ROUGH_POWER = 0.4  # of a power, the error of a window's mean from spot values, a clock that is off or a coarse counter
TAN_PHI = 0.5  # the error of an assumed one
SLACK = 1.4  # on all impedances: 12 % in resistance, 10 % in length, and 15 % of dilution by spot powers
METER_FACTOR = 1.25  # on one meter's power, as the others see it; real households show up to 1.1
LENGTH_FACTOR = 3.0  # beyond the library's thickest or thinnest type: two further cross-sections, and feet for metres
SMALL_LOAD = 0.15  # of a customer's spread: street lamps, and the meters' own consumption
HEATING = 0.25  # of a line's resistance, between a cold and a fully loaded cable
VOLTAGE_NOISE = 0.01  # pu, the coarsest meter class
POWER_NOISE = 0.25  # relative; meters stay far below it

# With fewer snapshots, some repair of some meter always helps
LEAST_SNAPSHOTS = 20
