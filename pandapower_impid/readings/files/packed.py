"""A value that passes through the coordinator, from one worker to another, without being unpacked."""

import pickle
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Packed(Generic[Value]):
    """Once it has been pickled, it stays one string of bytes until its `value` is asked for."""

    def __init__(self, value: Value | bytes) -> None:
        self._held = value

    @property
    def value(self) -> Value:
        value: Value = pickle.loads(held) if isinstance(held := self._held, bytes) else held
        self._held = value
        return value

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (held if isinstance(held := self._held, bytes) else pickle.dumps(held),)
