"""The public reader."""

import codecs
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from datetime import timedelta, tzinfo
from datetime import timezone as fixed_zone
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..findings import Finding, ImpidError, listing, refusal
from .files.register import Register, read_register
from .files.sources import Input
from .series.apparent import NEGATIVE_POWER_FACTORS
from .series.statements import Statements, by_source, check_timing
from .series.tidy import tidy
from .tables.flags import spelled
from .tables.headers import describe, role_of
from .tables.labels import plain, text_of
from .tables.ratios import RATIOS
from .tables.spellings import utc_offset
from .tracks import CURRENT, NO_PHASE, PER_UNIT, PHASE_NAMES, VOLTS, Options, P, Q, Source

_Part: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_COLUMNS = {P: "p_mw", Q: "q_mvar", PER_UNIT: "vm_pu", VOLTS: "vm_v", CURRENT: "i_ka"}


class Measurements:
    """Meter readings from `read_measurements`, to be passed wherever `meas` is asked for."""

    def __init__(self, read: Input, register: Register | None) -> None:
        self._input, self._register = read, register

    def __repr__(self) -> str:
        sources = self._input.sources
        noun = "meters" if any(source.meter for source in sources) else "buses"
        return f"<Measurements of {len(sources):,} {noun}, {len(self.findings)} finding(s)>"

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """What was assumed or left out. The rows of Parquet files are checked later, when they are read."""
        found = list(self._input.findings)
        try:
            tidy(self._input.tracks, self._input.options.zone, found)
        except ImpidError as error:
            found += error.findings
        return tuple(found)

    def to_frame(self) -> pd.DataFrame:
        """All readings as they were understood: a long frame in MW, Mvar, kA and pu (`vm_pu`) or volts (`vm_v`)."""
        return self._frame(set(self._input.sources))

    def _frame(self, sources: set[Source]) -> pd.DataFrame:
        read = self._input
        tracks = [track for track in read.tracks if track.source in sources]
        tracks += [track for file in read.files for track in file.tracks(sources, [])]
        tracks = tidy(tracks, read.options.zone, [])
        if not tracks:
            return pd.DataFrame(columns=["time", "bus", "p_mw", "q_mvar", "vm_pu"])
        sizes = [len(track.time) for track in tracks]
        values = {
            name: np.concatenate([t.values.get(channel, np.full(len(t.time), np.nan)) for t in tracks])
            for channel, name in _COLUMNS.items()
            if any(channel in track.values for track in tracks)
        }
        time = tracks[0].clock.labels(np.concatenate([track.time for track in tracks]))
        labels = self._labels([track.source for track in tracks], [track.phase for track in tracks])
        labels = labels.iloc[np.repeat(np.arange(len(tracks)), sizes)].reset_index(drop=True)
        frame = pd.concat([time.to_frame(index=False), labels, pd.DataFrame(values)], axis=1)
        return frame.dropna(how="all", subset=list(values)).sort_values("time", kind="stable", ignore_index=True)

    def _labels(self, sources: list[Source], phases: list[int]) -> pd.DataFrame:
        """The bus, meter, element and phase of each track, as far as any has one."""
        either = [source.meter for source in sources if source.kind == "either"]
        if self._register is None and all(re.fullmatch(r"0|[1-9]\d{0,6}", label) for label in either):
            sources = [Source(source.meter) if source.kind == "either" else source for source in sources]
        listed = {meter: min(entries) for meter, entries in (self._register or {}).items() if len(entries) == 1}
        places = [listed.get(source.meter, (source.bus, NO_PHASE)) for source in sources]
        phases = [phase if own == NO_PHASE else own for own, (_, phase) in zip(phases, places, strict=True)]
        columns: dict[str, Any] = {
            "bus": [int(bus) if bus.isdecimal() else bus or None for bus, _ in places],
            "meter": [source.meter or None for source in sources],
            "line": _indexes([source.line for source in sources]),
            "trafo": _indexes([source.trafo for source in sources]),
            "phase": [PHASE_NAMES[phase] or None for phase in phases],
        }
        return pd.DataFrame({name: cells for name, cells in columns.items() if pd.notna(cells).any()})


def count_places(meas: Measurements) -> int:
    """The buses that have readings, and the meters whose bus is not known, without loading a reading."""
    sources = meas._input.sources
    labels = meas._labels(sources, [NO_PHASE] * len(sources)).reindex(columns=["bus", "meter"])
    return int(labels.bus.nunique() + labels.meter[labels.bus.isna()].nunique())


def _indexes(labels: list[str]) -> Any:
    """Integers if all are, with NA for none."""
    cells = [int(label) if re.fullmatch(r"\d{1,18}", label) else label or None for label in labels]
    return cells if any(isinstance(cell, str) for cell in cells) else pd.array(cells, "Int64")


def read_measurements(
    source: _Part | Iterable[_Part] | Mapping[Any, _Part | Iterable[_Part]],
    *,
    columns: Mapping[str, str | None] | None = None,
    meters: Mapping[Any, Any] | pd.Series | _Part | None = None,
    timezone: str | tzinfo | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    voltage_timing: str | Mapping[Any, str] | None = None,
    power_timing: str | Mapping[Any, str] | None = None,
    good_flags: str | int | Iterable[str | int] | None = None,
    multiply: bool | None = None,
    negative_power_factor: str | None = None,
) -> Measurements:
    """Read meter readings from CSV, xlsx or Parquet files, folders of them, OutputWriter folders or DataFrames.

    Units come from the headers (`p_kw`, `U [V]`, `1.8.0 [kWh]`) and are never guessed. Consumption is positive.

    Args:
        source: A path or frame, a list of them, or a mapping whose keys say what wide tables hold, as in
            `{"p_kw": "power.csv", "vm_v": "voltage.csv"}`.
        columns: New names for columns that are not understood, as in `{"P": "p_kw", "Site": "meter"}`. None drops one.
        meters: The bus of each meter: a mapping or Series, or a frame or file with `meter`, `bus` and perhaps `phase`.
            Without it, meters are looked up in `net.load.name`.
        timezone: The zone of times that state none, as in `"Europe/Berlin"` or `"UTC+01:00"`.
        dayfirst: Whether 01/02/2024 is in February. Needed only if no date of a file tells.
        decimal: The decimal mark, `"."` or `","`. Needed only if no number of a file tells.
        encoding: The code page of text that is not UTF-8, UTF-16 or Windows-1252.
        sheet: The one sheet to read. By default all visible sheets that hold readings are.
        voltage_timing: What the stamp of a voltage means: `"spot"` for an instant, `"start"` or `"end"` for a mean over
            the interval that starts or ends there. A mapping gives it by meter ID or bus.
        power_timing: The same for active and reactive power.
        good_flags: The values of a status column that mark measured readings. Those with any other are left out.
        multiply: Whether to apply multipliers and transformer ratios from the readings or the table of meters.
        negative_power_factor: What one means: `"export"`, or that the reactive power is `"capacitive"` or
            `"inductive"`. A positive one then means the opposite.

    Raises:
        ImpidError: If the input is unreadable, ambiguous or empty. It names every cause and its remedy.
    """
    check_timing("voltage_timing", voltage_timing)
    check_timing("power_timing", power_timing)
    _check_choice("decimal", decimal, (".", ","))
    _check_choice("dayfirst", dayfirst, (True, False))
    _check_choice("multiply", multiply, (True, False))
    _check_choice("negative_power_factor", negative_power_factor, NEGATIVE_POWER_FACTORS)
    _check_encoding(encoding)
    timing = {key: value for key, value in (("v", voltage_timing), ("p", power_timing)) if isinstance(value, str)}
    names, zone, good = _checked_columns(columns or {}), _zone(timezone), _flags(good_flags)
    options = Options(names, zone, dayfirst, decimal, encoding, sheet, good, multiply, timing)
    found: list[Finding] = []
    register = None if meters is None else read_register(meters, options, found)
    meter_file = Path(meters).expanduser().resolve() if isinstance(meters, str | os.PathLike) else None
    read = Input(options, "bus" if register is None else "meter", meter_file, findings=found)
    read.read(source)
    sources = read.sources
    if not sources:
        message = "The input holds no readings. Check the export's period and filters, and the path if it is a folder."
        raise ImpidError(Finding("no_readings", "error", message), *read.findings)
    read.findings += _idle_options(options) + _alike_but_for_case(sources)
    if unused := [
        repr(name) for name, new in (columns or {}).items() if new and plain(text_of(name)) not in options.met
    ]:
        message = f"The input has no {listing('column', unused)}, which `columns` renames. Check the spelling."
        read.findings.append(Finding("column_ignored", "warning", message))
    timings = _timings(sources, register or {}, voltage_timing, power_timing)
    read.apply(Statements(timings, negative_power_factor or ""))
    return Measurements(read, register)


def _idle_options(options: Options) -> list[Finding]:
    uses = {use for table in options.uses.values() for use in table.values()}
    idle = [("good_flags", "status")] * (options.good_flags is not None and "status" not in uses)
    idle += [("multiply", "multiplier")] * bool(options.multiply and uses.isdisjoint(RATIOS.values()))
    message = "`{0}` has no effect, since no {1} was found. Name its column: columns={{'my column': '{1}'}}."
    return [Finding("column_ignored", "warning", message.format(*case)) for case in idle]


def _alike_but_for_case(sources: list[Source]) -> list[Finding]:
    spellings = defaultdict(list)
    for meter in dict.fromkeys(source.meter for source in sources):
        spellings[meter.casefold()].append(meter)
    alike = [" and ".join(sorted(names)) for names in spellings.values() if len(names) > 1]
    message = (
        f"Some meter IDs differ only in letter case: {'; '.join(alike[:8])}. In a net they count as one meter, unless "
        "they are on different buses or each is listed by its own spelling."
    )
    return [Finding("matched_loosely", "info", message)] if alike else []


def _flags(good: Any) -> tuple[str, ...] | None:
    if good is None:
        return None
    return tuple(sorted(map(spelled, good if isinstance(good, Iterable) and not isinstance(good, str) else [good])))


def _timings(sources: list[Source], register: Register, voltage: Any, power: Any) -> dict[Source, dict[str, str]]:
    timings: dict[Source, dict[str, str]] = defaultdict(dict)
    for group, option, timing in (("v", "voltage_timing", voltage), ("p", "power_timing", power)):
        if timing is None:
            continue
        if isinstance(timing, str):
            stated = dict.fromkeys(sources, timing)
        else:
            names = {s: [s.meter, s.bus, *sorted(bus for bus, _ in register.get(s.meter, ()))] for s in sources}
            stated = by_source(option, {text_of(key) or repr(key): value for key, value in timing.items()}, names)
        for source, value in stated.items():
            timings[source][group] = value
    return dict(timings)


def _checked_columns(columns: Mapping[str, str | None]) -> dict[str, str | None]:
    if not isinstance(columns, Mapping):
        raise refusal("bad_option", "`columns` maps the input's names to known ones, as in {'P': 'p_kw'}.")
    for name, target in columns.items():
        if target in (None, "import", "export"):
            continue
        if not (isinstance(target, str) and (role_of(target) or describe(target).unit)):
            raise refusal(
                "bad_option",
                f"`columns` maps {name!r} to {target!r}, which is not understood. Use time, date, bus, meter, phase, "
                "status, multiplier, None, or a quantity with its unit, such as "
                "p_kw, q_kvar, vm_v or p_import_counter_kwh.",
            )
    return {plain(text_of(name)): target for name, target in columns.items()}


def _zone(timezone: str | tzinfo | None) -> tzinfo | None:
    if timezone is None or isinstance(timezone, tzinfo):
        return timezone
    try:
        offset = utc_offset(str(timezone).lower())
        return ZoneInfo(timezone) if offset is None else fixed_zone(timedelta(microseconds=offset // 1000))
    except (KeyError, ValueError, OSError, TypeError):
        message = f"The time zone {timezone!r} is unknown. Use a name such as 'Europe/Berlin', or 'UTC+01:00'."
        raise refusal("bad_option", message) from None


def _check_choice(option: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value is not None and value not in choices:
        raise refusal("bad_option", f"`{option}` is {' or '.join(map(repr, choices))}, not {value!r}.")


def _check_encoding(encoding: str | None) -> None:
    try:
        codecs.lookup(encoding or "utf-8")
    except (LookupError, TypeError):
        message = f"The encoding {encoding!r} is unknown. Use a name such as 'cp1251' or 'gbk'."
        raise refusal("bad_option", message) from None
