"""Meter readings, from files or frames, to arrays by snapshot and meter.

They pass through `files`, `tables` and `series` as `tracks`, one per meter and phase. `placement` finds each meter's
bus, `binding` ties them to a net, and `table` lines them up.
"""

from .binding import Readings, bind
from .files.errands import Errands, running
from .measurements import Measurements, count_places, read_measurements
from .preview import preview
from .table import NO_ELEMENT, MeterTable

__all__ = [
    "NO_ELEMENT",
    "Errands",
    "Measurements",
    "MeterTable",
    "Readings",
    "bind",
    "count_places",
    "preview",
    "read_measurements",
    "running",
]
