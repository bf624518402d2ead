"""Remedies that findings give as Python keywords, told as options of the command line."""

import ast
import re
from collections.abc import Callable

QUOTED = r"""(?:'[^']*'|"[^"]*")"""


def with_options(message: str) -> str:
    for keyword, option in _OPTIONS.items():
        message = re.sub(rf"(?P<call>read_measurements\(\.\.\., )?{keyword}(?(call)\))", option, message)
    return message


def _columns(found: re.Match[str]) -> str:
    try:
        names = ast.literal_eval(found["value"])
        return " ".join(f'--column "{old}={new or ""}"' for old, new in names.items())
    except (ValueError, SyntaxError, AttributeError):
        return found[0]


_OPTIONS: dict[str, str | Callable[[re.Match[str]], str]] = {
    rf"\bcolumns=(?P<value>\{{(?:{QUOTED}|[^'\"}}])*\}})": _columns,
    r"\bmeters=\{[^}]*\}": "--meters FILE",
    r"\b(?P<name>timezone|decimal|encoding|sheet|crs)='(?P<value>[^']*)'": r'--\g<name> "\g<value>"',
    r"\b(?P<name>dayfirst|multiply)=True": r"--\g<name>",
    r"\b(?P<name>dayfirst|multiply|repair)=False": r"--no-\g<name>",
    r"`good_flags`": "--good-flag",
    r"`negative_power_factor`": "--negative-power-factor",
    r"`columns`": "--column",
    r"`(?P<name>meters|timezone|dayfirst|decimal|encoding|sheet|multiply)`": r"--\g<name>",
    r"\b(?P<name>voltage|power)_timing=['\"](?P<value>\w+)['\"]": r"--\g<name>-timing \g<value>",
    r"`(?P<name>voltage|power)_timing`": r"--\g<name>-timing",
    r"\boverwrite=True": "--overwrite",
    r"\b(?:tolerance|max_service)_m\b": lambda found: f"--{found[0].replace('_', '-')}",
    r"\bcables=\(path, layer name\)": "FILE:LAYER",
    r"\b(?P<name>\w+)=\(path, layer name\)": r"--\g<name> FILE:LAYER",
    r"\bcolumns=\{your column: field\}": "--column COLUMN=FIELD",
    r"\bset id_column\b": "name its column with --column COLUMN=id",
    r"\bwith std_types\b": "with --types FILE",
    r"\bstd_types\[(?P<name>[^]]*)\](?= needs| has)": r"In --types, \g<name>",
    r"\bfind_open_points\b(?!\()": "impid open-points",
    r"\bname it as root\b": "name it with --root",
    r"\bwith crs=,": "with --crs,",
}
