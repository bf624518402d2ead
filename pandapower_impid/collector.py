"""Holding back Python's garbage collector while a net is indexed."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collector_paused() -> Iterator[None]:
    """For a step that makes a few objects for each line and meter, and keeps them.

    They would set off passes over all objects of the process, which find nothing and take longer than the step.
    Afterwards they count as old, so that the passes are not merely put off.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # what the program has frozen stays so
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()
