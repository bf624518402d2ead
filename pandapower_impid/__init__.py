"""Identify the cables of a pandapower net from smart meter readings.

The names in `__all__` are the public API. Each is imported on first use, so importing the package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import demo as demo
    from . import planning as planning
    from . import plotting as plotting
    from .check import check_identifiability as check_identifiability
    from .core.polytope import Polytope as Polytope
    from .core.posterior import Posterior as Posterior
    from .estimate import estimate_impedances as estimate_impedances
    from .findings import Finding as Finding
    from .findings import ImpidError as ImpidError
    from .findings import ImpidWarning as ImpidWarning
    from .gis import net_from_layers as net_from_layers
    from .readings import Measurements as Measurements
    from .readings import read_measurements as read_measurements
    from .result import Result as Result
    from .result import load_result as load_result
    from .simulate import simulate_measurements as simulate_measurements
    from .studies.topology.open_points import find_open_points as find_open_points
    from .studies.topology.proposals import propose_topologies as propose_topologies
    from .studies.topology.ranking import rank_topologies as rank_topologies
    from .studies.topology.reconstruction import net_from_readings as net_from_readings

__version__ = "0.2.0"

_HOMES = {
    "Finding": "findings",
    "ImpidError": "findings",
    "ImpidWarning": "findings",
    "Measurements": "readings",
    "Polytope": "core.polytope",
    "Posterior": "core.posterior",
    "Result": "result",
    "check_identifiability": "check",
    "estimate_impedances": "estimate",
    "find_open_points": "studies.topology.open_points",
    "load_result": "result",
    "net_from_layers": "gis",
    "net_from_readings": "studies.topology.reconstruction",
    "propose_topologies": "studies.topology.proposals",
    "rank_topologies": "studies.topology.ranking",
    "read_measurements": "readings",
    "simulate_measurements": "simulate",
}
_MODULES = ("demo", "planning", "plotting")
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
