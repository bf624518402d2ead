"""What all plots share."""

from typing import Any

Axes = Any
"""Matplotlib's axes. Importing matplotlib is slow, so it waits for the first plot."""


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def literal(text: object) -> str:
    """A user's text, safe from being read as a formula."""
    return str(text).replace("$", r"\$")


def log_scale(ax: Axes) -> None:
    """A logarithmic y axis with plain numbers."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def label_rows(ax: Axes, labels: list[str]) -> None:
    """Name the positions along the x axis, or as many of them as can be read."""
    step = -(-len(labels) // 60)
    ax.set_xticks(range(0, len(labels), step), map(literal, labels[::step]), rotation=90, fontsize=7)
    ax.set_xlim(-1, len(labels))
    ax.grid(axis="y", color="0.92")
