"""Passes over whole files, which a run's workers take on if it has any."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


class Errands(NamedTuple):
    attempt: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]] | None = None  # see `ahead`
    folder: Path | None = None  # for temporary files, in place of the system's


_current: ContextVar[Errands | None] = ContextVar("errands", default=None)


@contextmanager
def running(errands: Errands) -> Iterator[None]:
    token = _current.set(errands)
    try:
        yield
    finally:
        _current.reset(token)


def ahead(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value | None]:
    """`work` of each item as far as workers could do it. None leaves the work, and its errors, to the caller."""
    errands = _current.get()
    return errands.attempt(work, items) if errands and errands.attempt else [None] * len(items)


def scratch_parent() -> Path | None:
    return (_current.get() or Errands()).folder
