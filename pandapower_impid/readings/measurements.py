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
from .series.statements import Statements, by_source, check_timing
from .series.tidy import tidy
from .tables.headers import describe, plain, role_of
from .tables.labels import text_of
from .tables.stamps import utc_offset
from .tracks import NO_PHASE, PER_UNIT, VOLTS, Options, P, Q, Source, Track

_Part: TypeAlias = pd.DataFrame | str | os.PathLike[str]
_COLUMNS = {P: "p_mw", Q: "q_mvar", PER_UNIT: "vm_pu", VOLTS: "vm_v"}


class Measurements:
    """Meter readings from `read_measurements`, to be passed wherever `meas` is asked for."""

    def __init__(self, read: Input, register: Register | None) -> None:
        self._input, self._register = read, register

    def __repr__(self) -> str:
        sources = self._input.sources()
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
        """All readings as they were understood: a long frame in MW, Mvar and pu (`vm_pu`) or volts (`vm_v`)."""
        read = self._input
        tracks = read.tracks + [track for file in read.files for track in file.tracks(file.phases.keys(), [])]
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
        labels = self._labels(tracks).iloc[np.repeat(np.arange(len(tracks)), sizes)].reset_index(drop=True)
        frame = pd.concat([time.to_frame(index=False), labels, pd.DataFrame(values)], axis=1)
        return frame.dropna(how="all", subset=list(values)).sort_values("time", kind="stable", ignore_index=True)

    def _labels(self, tracks: list[Track]) -> pd.DataFrame:
        """The bus, meter and phase of each track, as far as any has one."""
        sources = [track.source for track in tracks]
        either = [source.meter for source in sources if source.kind == "either"]
        if self._register is None and all(re.fullmatch(r"0|[1-9]\d{0,6}", label) for label in either):
            sources = [Source(source.meter) if source.kind == "either" else source for source in sources]
        listed = {meter: min(entries) for meter, entries in (self._register or {}).items() if len(entries) == 1}
        places = [listed.get(source.meter, (source.bus, NO_PHASE)) for source in sources]
        phases = [phase if t.phase == NO_PHASE else t.phase for t, (_, phase) in zip(tracks, places, strict=True)]
        columns: dict[str, list[Any]] = {
            "bus": [int(bus) if bus.isdecimal() else bus or None for bus, _ in places],
            "meter": [source.meter or None for source in sources],
            "phase": [("a", "b", "c", None)[phase] for phase in phases],
        }
        return pd.DataFrame({name: cells for name, cells in columns.items() if any(c is not None for c in cells)})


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

    Raises:
        ImpidError: If the input is unreadable, ambiguous or empty. It names every cause and its remedy.
    """
    options = Options(_checked_columns(columns or {}), _zone(timezone), dayfirst, decimal, encoding, sheet)
    _check_text_options(options)
    check_timing("voltage_timing", voltage_timing)
    check_timing("power_timing", power_timing)
    register = None if meters is None else read_register(meters, options)
    meter_file = Path(meters).expanduser().resolve() if isinstance(meters, str | os.PathLike) else None
    read = Input(options, "bus" if register is None else "meter", meter_file)
    read.read(source)
    if not read.sources():
        message = "The input holds no readings. Check the export's period and filters, and the path if it is a folder."
        raise ImpidError(Finding("no_readings", "error", message), *read.findings)
    if unused := [
        repr(name) for name, new in (columns or {}).items() if new and plain(text_of(name)) not in options.met
    ]:
        message = f"The input has no {listing('column', unused)}, which `columns` renames. Check the spelling."
        read.findings.append(Finding("column_ignored", "warning", message))
    read.apply(Statements(_timings(read.sources(), register or {}, voltage_timing, power_timing)))
    return Measurements(read, register)


def _timings(sources: list[Source], register: Register, voltage: Any, power: Any) -> dict[Source, dict[str, str]]:
    names = {s: [s.meter, s.bus, *sorted(bus for bus, _ in register.get(s.meter, ()))] for s in sources}
    timings: dict[Source, dict[str, str]] = defaultdict(dict)
    for group, option, timing in (("v", "voltage_timing", voltage), ("p", "power_timing", power)):
        if isinstance(timing, str):
            stated = dict.fromkeys(sources, timing)
        else:
            keyed = {} if timing is None else {text_of(key) or repr(key): value for key, value in timing.items()}
            stated = by_source(option, keyed, names)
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
                "None, or a quantity with its unit, such as p_kw, q_kvar, vm_v or p_import_counter_kwh.",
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


def _check_text_options(options: Options) -> None:
    if options.decimal not in (None, ".", ","):
        raise refusal("bad_option", f"`decimal` is '.' or ',', not {options.decimal!r}.")
    if options.dayfirst not in (None, True, False):
        raise refusal("bad_option", f"`dayfirst` is True or False, not {options.dayfirst!r}.")
    try:
        codecs.lookup(options.encoding or "utf-8")
    except (LookupError, TypeError):
        message = f"The encoding {options.encoding!r} is unknown. Use a name such as 'cp1251' or 'gbk'."
        raise refusal("bad_option", message) from None
