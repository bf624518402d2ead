"""Planning under the uncertainty that a result leaves."""

from .hosting import hosting_capacity
from .inspection import worth_inspecting
from .metering import worth_metering
from .ranges import overload_probability, run_study, voltage_range

__all__ = [
    "hosting_capacity",
    "overload_probability",
    "run_study",
    "voltage_range",
    "worth_inspecting",
    "worth_metering",
]
