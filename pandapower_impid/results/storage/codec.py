"""Python, NumPy and pandas values as standard JSON, without loss.

What JSON has no word for becomes an object whose key "$" names its kind. pandapower's own encoder rounds floats and
loses infinities, time indexes and integer keys, so it gets only what is left over, such as controllers.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from datetime import date, datetime, timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

KIND = "$"
PLAIN = {type(None), bool, int, str}
COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


def encode(value: Any) -> Any:
    if type(value) in PLAIN or (type(value) is float and math.isfinite(value)):
        return value
    if type(value) is list:
        return list(value) if PLAIN.issuperset(map(type, value)) else [encode(item) for item in value]
    if type(value) is dict and all(type(key) is str and key != KIND for key in value):
        return {key: encode(item) for key, item in value.items()}
    kind, fields = _describe(value)
    return {KIND: kind, **fields}


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    fields = {key: decode(item) for key, item in stored.items() if key != KIND}
    return _BUILDERS[stored[KIND]](**fields) if KIND in stored else fields


def encode_fields(record: Any, *left_out: str) -> dict[str, Any]:
    """The fields of a dataclass."""
    return {name: encode(getattr(record, name)) for name in field_names(record) if name not in left_out}


def decode_fields(cls: Any, stored: Mapping[str, Any], **given: Any) -> Any:
    """A dataclass from those stored fields that it has, so that a later release may store more."""
    return cls(**{name: decode(stored[name]) for name in field_names(cls) if name in stored}, **given)


def field_names(record: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(record) if field.init]


def _describe(value: Any) -> tuple[str, dict[str, Any]]:
    if value is pd.NA or value is pd.NaT:
        return "NA" if value is pd.NA else "NaT", {}
    if isinstance(value, np.ndarray | np.generic):
        return "array" if isinstance(value, np.ndarray) else "scalar", _describe_array(np.asarray(value))
    if type(value) is float:
        return "float", {"text": str(value)}
    if type(value) is complex:
        return "complex", {"text": str(value)}
    if type(value) is range:
        return "range", {"start": value.start, "stop": value.stop, "step": value.step}
    if type(value) in COLLECTIONS.values():
        items = encode(list(value))
        return type(value).__name__, {"items": items if type(value) is tuple else sorted(items, key=json.dumps)}
    if type(value) is dict:
        return "dict", {"items": encode([list(pair) for pair in value.items()])}
    if isinstance(value, pd.Timestamp):
        return "timestamp", {"text": value.isoformat(), "zone": _zone_name(value.tz)}
    if type(value) in (date, datetime):
        return type(value).__name__, {"text": value.isoformat()}
    if isinstance(value, pd.Interval):
        return "interval", encode({"left": value.left, "right": value.right, "closed": value.closed})
    if isinstance(value, pd.Timedelta):
        return "timedelta", {"value": encode(value.to_timedelta64())}
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray) or type(value) in (pd.Series, pd.DataFrame):
        kind, fields = _describe_pandas(value)
        return kind, encode(fields)
    from pandapower.io_utils import PPJSONEncoder

    return "pandapower", {"text": json.dumps(value, cls=PPJSONEncoder)}


def _describe_array(array: np.ndarray) -> dict[str, Any]:
    flat = array.ravel()
    values: list[Any]
    if array.dtype.kind in "mM":
        values = flat.astype(np.int64).tolist()
    elif array.dtype.kind == "f":
        values = [number if math.isfinite(number) else str(number) for number in flat.tolist()]
    else:
        values = encode(flat.tolist())
    return {"dtype": str(array.dtype), "shape": list(array.shape), "values": values}


def _describe_pandas(value: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(value, pd.DataFrame):
        data = [_values(column) for _, column in value.items()]
        return "frame", {"index": value.index, "columns": value.columns, "data": data}
    if isinstance(value, pd.Series):
        return "series", {"index": value.index, "values": _values(value), "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "multi_index", {"levels": [value.get_level_values(at) for at in range(value.nlevels)]}
    if isinstance(value, pd.RangeIndex):
        return "index", {"values": range(value.start, value.stop, value.step), "name": value.name, "freq": None}
    if isinstance(value, pd.Index):
        return "index", {"values": _values(value), "name": value.name, "freq": getattr(value, "freqstr", None)}
    if isinstance(value, pd.Categorical):
        return "categorical", {"codes": value.codes, "categories": value.categories, "ordered": value.ordered}
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        return "zoned_times", {"utc": value.tz_convert(None).to_numpy(), "zone": _zone_name(value.tz) or "UTC"}
    name = f"string[{value.dtype.storage}]" if value.dtype.name == "string" else value.dtype.name
    return "extension", {"values": value.to_numpy(object).tolist(), "dtype": name}


def _values(labelled: Any) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _zone_name(zone: tzinfo | None) -> str | None:
    """None for a zone with changing offsets and no name in the tz database."""
    if zone is None:
        return None
    offset = zone.utcoffset(None)
    return str(timezone(offset)) if offset is not None else getattr(zone, "key", None) or getattr(zone, "zone", None)


def _array(dtype: str, shape: list[int], values: list[Any]) -> np.ndarray:
    # np.array would unpack lists in the cells of an object array
    flat = np.fromiter(values, object, len(values)) if dtype == "object" else np.array(values, dtype)
    return flat.reshape(shape)


def _extension(values: list[Any], dtype: str) -> Any:
    """A column whose type cannot be made here, such as another package's, keeps its values as objects."""
    try:
        return pd.array(values, dtype)
    except (TypeError, ValueError, NotImplementedError):
        return _array("object", [len(values)], values)


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, getattr(values, "dtype", None), name=name, tupleize_cols=False)
    return type(index)(index, freq=freq) if freq and not isinstance(index, pd.PeriodIndex) else index


def _frame(index: pd.Index, columns: pd.Index, data: list[Any]) -> pd.DataFrame:
    by_position = {at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(data)}
    return pd.DataFrame(by_position, range(len(index))).set_axis(index).set_axis(columns, axis=1)


def _pandapower(text: str) -> Any:
    from pandapower.io_utils import PPJSONDecoder

    return json.loads(text, cls=PPJSONDecoder, ignore_unknown_objects=True)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "float": lambda text: float(text),
    "complex": lambda text: complex(text),
    "range": lambda start, stop, step: range(start, stop, step),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "frozenset": lambda items: frozenset(items),
    "dict": lambda items: dict(items),
    "array": _array,
    "scalar": lambda **fields: _array(**fields)[()],
    "timestamp": lambda text, zone: pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text),
    "date": lambda text: date.fromisoformat(text),
    "datetime": lambda text: datetime.fromisoformat(text),
    "interval": pd.Interval,
    "timedelta": lambda value: pd.Timedelta(value),
    "zoned_times": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "categorical": pd.Categorical.from_codes,
    "extension": _extension,
    "index": _index,
    "multi_index": lambda levels: pd.MultiIndex.from_arrays(levels),
    "series": lambda index, values, name: pd.Series(values, index, values.dtype, name),
    "frame": _frame,
    "pandapower": _pandapower,
}
