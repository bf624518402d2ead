"""Identify the cables of a pandapower net from smart meter readings.

The names in `__all__` are the public API. Each is imported on first use, so importing the package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "Finding": "findings",
    "ImpidError": "findings",
    "ImpidWarning": "findings",
    "Measurements": "adapters.readings",
    "Polytope": "core.polytope",
    "Posterior": "core.posterior",
    "Result": "result",
    "check_identifiability": "check",
    "estimate_impedances": "estimate",
    "load_result": "storage",
    "net_from_layers": "gis",
    "propose_topologies": "studies.proposals",
    "rank_topologies": "studies.ranking",
    "read_measurements": "adapters.readings",
    "simulate_measurements": "simulate",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
