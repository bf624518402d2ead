"""The one way in which this package compiles a function for the CPU."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

from numba import njit

REORDERED = frozenset({"contract", "reassoc", "arcp", "nsz"})
"""For `fastmath`: sums may be reordered, so that they vectorise, while inf and NaN keep their meaning."""


def compiled(fastmath: frozenset[str] = frozenset()) -> Callable[[Callable[..., Any]], Any]:
    """Decorator: compile at the first call, release the GIL, and keep the code on disk if a folder can be written."""
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": set(fastmath) or False}
    options |= {"nogil": True, "no_cfunc_wrapper": True}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # numba can write neither beside the source nor in the user's cache folder
            _tell_once()
            return njit(**options)(function)

    return decorate


@cache
def _tell_once() -> None:
    logging.getLogger(__name__).warning(
        "pandapower_impid has nowhere to keep its compiled code, so each run compiles it again. "
        "Set the environment variable NUMBA_CACHE_DIR to a folder that you can write to."
    )
