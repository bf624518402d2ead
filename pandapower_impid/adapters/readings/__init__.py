"""Meter readings, from files or frames, to arrays by snapshot and meter."""

from .binding import Measurements, MeterTable, Readings, bind, read_measurements

__all__ = ["Measurements", "MeterTable", "Readings", "bind", "read_measurements"]
