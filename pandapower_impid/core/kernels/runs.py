"""Searching the ways to lay a long chain in a few runs of one type each."""

import heapq
import math

import numpy as np

from ..arrays import Floats, Ints
from .compiler import compiled
from .random import uniform


@compiled()
def search_runs(
    sums: Floats, seen: float, noise: float, log_run: Floats, symbols: Ints, most: int, random: Ints
) -> tuple[Ints, Floats]:
    """A priority sample of `most` layouts, each a symbol for every line, and the log of their chance to be drawn.

    `sums` is (symbols, lines + 1, 3): running sums of a line's mean, variance and log prior under each symbol, along
    one direction in which the chain's impedance is `seen` with variance `noise`. Each run adds `log_run` of its
    symbol to the log prior. Layouts with s changes use the first `symbols[s]` symbols.
    """
    lines, deepest = sums.shape[1] - 1, len(symbols)
    slots = np.zeros((most + 1, 2, deepest), np.int64)
    heap = [(-np.inf, -np.inf, slot) for slot in range(most + 1)]
    end, symbol, totals = np.zeros(deepest + 1, np.int64), np.zeros(deepest + 1, np.int64), np.zeros((deepest + 1, 3))

    for changes in range(deepest):
        # Run k, counted from 1, covers lines end[k - 1]:end[k] with symbol[k]
        k, symbol[0], symbol[1], end[1] = 1, -1, -1, 1 if changes else lines
        while k > 0:
            symbol[k] += 1
            if symbol[k] == symbols[changes]:
                symbol[k], end[k] = -1, end[k] + 1
                if end[k] > lines - (changes + 1 - k):
                    k -= 1
                continue
            if symbol[k] == symbol[k - 1]:
                continue
            for i in range(3):
                totals[k, i] = totals[k - 1, i] + sums[symbol[k], end[k], i] - sums[symbol[k], end[k - 1], i]
            totals[k, 2] += log_run[symbol[k]]
            if k <= changes:
                k += 1
                symbol[k], end[k] = -1, end[k - 1] + 1 if k <= changes else lines
                continue
            variance = noise + max(totals[k, 1], 0.0)
            weight = totals[k, 2] - (seen - totals[k, 0]) ** 2 / variance / 2
            if weight < heap[0][0] - 15:
                continue
            weight -= math.log(variance / noise) / 2
            priority = weight - math.log(uniform(random))
            if priority > heap[0][0]:
                slot = heap[0][2]
                heapq.heapreplace(heap, (priority, weight, slot))
                slots[slot] = 0
                slots[slot, 0, :k], slots[slot, 1, :k] = end[1 : k + 1], symbol[1 : k + 1]

    threshold = heapq.heappop(heap)[0]
    found = [entry for entry in heap if entry[0] > -np.inf]
    layouts, log_chance = np.empty((len(found), lines), np.int64), np.empty(len(found))
    for row, (_, weight, slot) in enumerate(found):
        for k in range(deepest - 1, -1, -1):
            layouts[row, : slots[slot, 0, k]] = slots[slot, 1, k]
        log_chance[row] = min(weight - threshold, 0.0)
    return layouts, log_chance
