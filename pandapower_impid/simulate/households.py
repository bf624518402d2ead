"""Synthetic household consumption: a base load, a fridge, and appliances that run at likely hours."""

import numpy as np

from ..core.arrays import Complexes, Floats

MINUTES = 1440
# kW, minutes a run, runs a day, Q / P
APPLIANCES = (
    (2.0, 3, 3.0, 0.0),  # kettle
    (1.8, 30, 1.2, 0.05),  # cooker
    (0.5, 70, 0.7, 0.7),  # washing machine's motor
    (2.1, 20, 1.0, 0.1),  # its heater, or a dishwasher's
    (7.0, 7, 0.5, 0.0),  # instant water heater
    (0.9, 12, 0.6, 0.5),  # vacuum cleaner, tools
    (0.2, 120, 3.0, -0.15),  # lights and screens
)


def household_kva(count: int, days: int, rng: np.random.Generator) -> Complexes:
    """(minutes, count) complex power of `count` households, from midnight on."""
    minutes = days * MINUTES
    steps = np.zeros((minutes + 1, count), complex)
    for kw, duration, runs, tan_phi in APPLIANCES:
        home = np.repeat(np.arange(count), rng.poisson(runs * days * rng.uniform(0.5, 1.5, count)))
        start = rng.integers(days, size=len(home)) * MINUTES + rng.choice(MINUTES, len(home), p=_activity())
        stop = np.minimum(start + 1 + rng.gamma(4, duration / 4, len(home)).astype(int), minutes)
        power = kw * rng.uniform(0.8, 1.2, count)[home] * (1 + 1j * tan_phi)
        np.add.at(steps, (start, home), power)
        np.add.at(steps, (stop, home), -power)
    cycle = (np.arange(minutes)[:, None] / rng.uniform(40, 70, count) + rng.random(count)) % 1
    base = rng.uniform(0.04, 0.12, count) * (1 + 0.1 * rng.standard_normal((minutes, count)))
    return np.cumsum(steps[:-1], axis=0) + 0.09 * (1 + 0.8j) * (cycle < 0.35) + base * (1 + 0.1j)


def replayed_kva(shapes_kw: Floats, count: int, days: int, rng: np.random.Generator) -> Complexes:
    """(minutes, count): each day, each household plays one of the (1440, shapes) days, up to an hour early or late."""
    shape, shift = rng.integers(shapes_kw.shape[1], size=(days, 1, count)), rng.integers(-60, 61, (days, 1, count))
    kw = shapes_kw[(np.arange(MINUTES)[:, None] + shift) % MINUTES, shape].reshape(-1, count)
    tan_phi = rng.uniform(0.1, 0.5, (24 * days, count))  # a power factor of 0.89 to 0.995, new each hour
    return np.asarray(kw * (1 + 1j * tan_phi.repeat(60, axis=0)), complex)


def solar_share(count: int, days: int, rng: np.random.Generator) -> Floats:
    """(minutes, count) output of `count` nearby roofs, as a share of their rating."""
    hour = np.arange(days * MINUTES) / 60
    sun = np.maximum(np.sin((hour[:, None] % 24 - 6 + rng.uniform(-1, 1, count)) * np.pi / 12), 0) ** 1.5
    knots = np.arange(0, 24 * days + 1, 0.25)
    return sun * np.interp(hour, knots, rng.uniform(0.2, 0.95, len(knots)))[:, None]


def _activity() -> Floats:
    """The chance that an appliance starts in each minute of the day."""
    hour = np.arange(MINUTES) / 60
    peaks = sum(
        size * np.exp(-0.5 * ((hour - at) / wide) ** 2)
        for at, wide, size in ((7.5, 1, 0.7), (12.5, 2.5, 0.5), (19, 2, 1))
    )
    chance = 0.03 + np.asarray(peaks)
    return chance / chance.sum()
