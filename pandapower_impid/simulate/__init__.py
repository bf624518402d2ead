"""Smart meter readings for a net whose lines are known, to try the identification before there is data."""

from .measurements import simulate_measurements

__all__ = ["simulate_measurements"]
