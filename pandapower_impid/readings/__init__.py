"""Meter readings, from files or frames, to arrays by snapshot and meter.

`sources` opens the input, `layout` says what each column holds and `decoder` turns rows into tracks, one per meter and
phase. `placement` finds each meter's bus, `tidy` leaves one power and voltage per snapshot, and `table` lines them up.
"""

from .binding import Readings, bind
from .measurements import Measurements, read_measurements
from .table import MeterTable

__all__ = ["Measurements", "MeterTable", "Readings", "bind", "read_measurements"]
