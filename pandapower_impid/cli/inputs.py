"""From the arguments of a command to those of the library."""

import ast
import os
import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pandas as pd

from ..adapters.library import LibraryOption
from ..findings import Finding, ImpidError, refusal
from ..readings import Measurements, read_measurements
from ..results.storage.codec import field_names
from ..results.storage.results import METHODS
from ..tables import Net
from .console import step
from .netfile import read_net

READING = ["meters", "timezone", "dayfirst", "decimal", "encoding", "sheet"]
READING += ["good_flags", "multiply", "negative_power_factor"]
WORDS = {"true": True, "false": False, "none": None}


def read_inputs(args: Namespace) -> tuple[Net, Measurements]:
    """Both are tried, so that one run names the faults of both."""
    step(args, f"Reading {args.net} and {args.meas[0] if len(args.meas) == 1 else f'{len(args.meas)} inputs'}")
    errors: list[Finding] = []
    try:
        net = read_net(args.net)
    except ImpidError as error:
        errors += error.findings
    try:
        meas = read_readings(args)
    except ImpidError as error:
        errors += error.findings
    if errors:
        raise ImpidError(*errors)
    return net, meas


def read_readings(args: Namespace) -> Measurements:
    options = {name: vars(args)[name] for name in READING}
    options |= {name: _timing(name, vars(args)[name]) for name in ("voltage_timing", "power_timing")}
    return read_measurements(_source(args.meas), columns={old: new or None for old, new in args.column}, **options)


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that were given, so that the library's defaults hold for the rest."""
    return {name: vars(args)[name] for name in names if vars(args)[name] is not None}


def assumptions(args: Namespace, net: Net) -> dict[str, Any]:
    options = {"library": _library(args.library, args.line, net), "power_factor": args.power_factor}
    if args.command != "check":
        options |= {
            "length_std": _number_or_column("--length-std", args.length_std, net),
            "temperature_c": _number_or_column("--temperature", args.temperature, net),
            "zero_sequence_ratio": args.zero_sequence_ratio and tuple(args.zero_sequence_ratio),
            "zero_sequence_std": args.zero_sequence_std,
        }
    return {name: value for name, value in options.items() if value is not None}


def make_method(name: str, settings: Sequence[tuple[str, str]]) -> Any:
    method = METHODS[name.capitalize()]
    options = {key.replace("-", "_"): _literal(text) for key, text in settings}
    if unknown := [key for key in options if key not in field_names(method)]:
        message = f"--method {name} has no option {unknown[0]}. --set takes {', '.join(field_names(method))}."
        raise refusal("bad_option", message)
    return method(**options)


def _source(arguments: Sequence[str]) -> list[str] | dict[str, list[str]]:
    """Paths, or paths by what they hold where all are written as `p_kw=power.csv`."""
    keyed = defaultdict(list)
    for text in arguments:
        named = None if os.path.exists(text) else re.fullmatch(r"([^=/\\]+)=(.+)", text)
        keyed[named[1] if named else ""].append(named[2] if named else text)
    if "" in keyed and len(keyed) > 1:
        message = f"Say what {keyed[''][0]} holds too, as in vm_v={keyed[''][0]}, or give all of MEAS as plain paths."
        raise refusal("bad_option", message)
    return keyed.get("") or dict(keyed)


def _timing(option: str, pairs: list[tuple[str, str]]) -> str | dict[str, str] | None:
    timing = dict(pairs)
    if "" in timing and len(timing) > 1:
        raise refusal("bad_option", f"Give `{option}` either once for all meters, or as METER=WHEN for each.")
    return timing.get("") or timing or None


def _library(for_all: list[str], by_line: list[list[str]], net: Net) -> LibraryOption:
    if not by_line:
        return for_all or None
    library = dict.fromkeys(net.line.index, for_all) if for_all else {}
    for line, *names in by_line:
        if not names or not re.fullmatch(r"-?\d+", line):
            raise refusal("bad_option", f"--line takes an index of net.line and then type names, not just {line!r}.")
        library[int(line)] = names
    return library


def _number_or_column(option: str, text: str | None, net: Net) -> float | pd.Series | None:
    if text is None:
        return None
    if text in net.line:
        return net.line[text]
    try:
        return float(text)
    except ValueError:
        message = f"{option} takes a plain number, such as 0.05 or 40, or a column of net.line. {text!r} is neither."
        raise refusal("bad_option", message) from None


def _literal(text: str) -> Any:
    try:
        return WORDS[text.lower()] if text.lower() in WORDS else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text
