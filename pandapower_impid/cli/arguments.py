"""The commands and their options."""

import os
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, RawDescriptionHelpFormatter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__

OPERANDS = {
    "demo": "",
    "layers": "CABLES... -o NET ",
    "open-points": "NET MEAS... -o NET ",
    "tree": "MEAS... -o NET ",
    "check": "NET MEAS... ",
    "estimate": "NET MEAS... -o DIR ",
}
POINT_LAYERS = ("stations", "transformers", "switches", "customers", "joints")
EXIT_CODES = """\
exit codes:
  0    done; read the warnings, if there are any
  1    an unexpected failure; --debug shows where
  2    the command line is not understood
  3    the input or the output folder was refused, and no result was written
  4    done, but some feeder has an error (with --strict: or a warning)
  130  interrupted
"""
ESTIMATE = """\
Identify the type and impedance of each line, and write to DIR:

  report.html          start here
  results.xlsx         stations, lines, buses, audit, findings, feeders and meters; each also as CSV
  lines.gpkg           the map for QGIS, if the net states its CRS or --crs does
  best_net.json        the most probable types, as pandapower JSON
  calibrated_net.json  the fitted impedances, best for predicting voltages
  solution_nets/       alternative nets, with their weights
  result/              everything, for pandapower_impid.load_result

The files appear together at the end. If a run is cut off, the same command resumes it.
"""
ESTIMATE_EXAMPLES = """\
examples:
  impid estimate net.json readings.csv -o out
  impid estimate net.json exports/ -o out --meters meters.csv --column P=p_kw --jobs 4
  impid estimate net.json p_kw=p.csv vm_v=u.csv -o out --library "NAYY 4x50 SE" "NAYY 4x150 SE"

"""
LAYERS = """\
Build a pandapower net from the layers of a GIS. A layer is FILE or FILE:LAYER. Layers in the
cables' file that are called stations, transformers, switches, customers or joints are found
without asking. What could not be used or joined is listed beside NET, in NET_findings.csv.
"""
LAYERS_EXAMPLES = """\
examples:
  impid layers grid.gpkg -o net.json
  impid layers grid.gpkg:mains grid.gpkg:services --stations stations.shp -o net.json \\
      --column KABELTYP=type --column customers.ZAEHLER=id --types types.csv

"""


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        "impid",
        description="Identify the cables of a pandapower net from smart meter readings.",
        epilog=f"Start with `impid demo`. `impid COMMAND --help` lists a command's options.\n\n{EXIT_CODES}",
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pandapower_impid {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def command(name: str, summary: str, description: str, examples: str, *groups: Callable[[Any], None]) -> None:
        # Without abbreviations, a new option can never break a user's script
        options: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
        sub = commands.add_parser(name, help=summary, description=description, epilog=examples + EXIT_CODES, **options)
        sub.usage = f"impid {name} {OPERANDS[name]}[options]"
        for add in groups:
            add(sub)
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        sub.add_argument("--debug", action="store_true", help="show tracebacks and other libraries' messages")

    command(
        "demo",
        "try it on the IEEE European LV feeder, with simulated readings",
        "Simulate households with imperfect meters on the IEEE European LV feeder, spoil some\n"
        "of its records, and print the audit beside the truth.",
        "",
        _demo,
    )
    command("layers", "build a net from the layers of a GIS", LAYERS, LAYERS_EXAMPLES, _layers)
    command(
        "open-points",
        "find from the readings where a meshed net is open",
        "Open each loop, and each path between two stations, where the readings say so. The radial net\n"
        "is written, and beside it the probabilities of the open lines and of each customer's station.",
        "example:\n  impid open-points meshed.json readings.csv -o radial.json\n\n",
        *(_inputs, _net_output, _reading, _assumptions, _line_assumptions, _progress, _seed),
    )
    command(
        "tree",
        "build the net of one station from its readings alone",
        "Build a radial net from the readings of one station, with the joints that they support.\n"
        "Its lines have impedances, but no true lengths.",
        "example:\n  impid tree readings.csv -o net.json --root substation\n\n",
        *(_meas, _net_output, _station, _reading, _progress),
    )
    command(
        "check",
        "check a net and its readings, and say which lines they can determine",
        "Show how each column is read, list what is wrong with a net and its readings, and say\n"
        "which lines the readings can determine. Nothing is fitted, so mistakes that only a fit\n"
        "shows, such as a wrong sign, are left to `impid estimate`.",
        "example:\n  impid check net.json readings.csv --timezone Europe/Berlin\n\n",
        *(_inputs, _check_output, _reading, _assumptions),
    )
    command(
        "estimate",
        "identify the lines, and write tables, nets and a report",
        ESTIMATE,
        ESTIMATE_EXAMPLES,
        *(_inputs, _output, _reading, _assumptions, _line_assumptions, _fit, _running),
    )
    return parser


def _demo(parser: ArgumentParser) -> None:
    add = parser.add_argument
    _folder(add, "where to write (default: a new folder impid-demo)")
    add("--days", type=_whole(1, 366), default=7, metavar="N", help="of quarter-hour readings (default: 7)")
    add("--unbalanced", action=BooleanOptionalAction, help="single-phase households (default, except for polytope)")
    _method_name(add, "polytope gets the paper's 10 exact snapshots")
    _seed(parser)


def _layers(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("cables", nargs="+", metavar="CABLES", help="the layers of cables")
    _net_output(parser)
    for role in POINT_LAYERS:
        add(f"--{role}", action="append", default=[], metavar="LAYER", help="a layer of points; repeatable")
    add("--column", metavar="[LAYER.]COLUMN=FIELD", help="what a column holds, as in LEN=length_m", **_PAIRS)
    add("--types", metavar="FILE", help="a table of cable types: name, r_ohm_per_km, x_ohm_per_km, max_i_ka")
    add("--tolerance-m", type=float, metavar="M", help="the largest gap in the drawing to close (default: 0.5)")
    add("--max-service-m", type=float, metavar="M", help="connect customers this far from a cable (default: 0)")
    add("--vn-kv", type=float, metavar="KV", help="the rated voltage, where no column states it (default: 0.4)")
    add("--crs", help="of layers that state none, such as EPSG:25832")
    _strict(add)


def _station(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--root", metavar="METER", help="the meter or the bus at the station, if it has readings")
    add("--vn-kv", type=float, metavar="KV", help="the rated voltage between phases (default: 0.4)")
    _power_factor(add)


def _net_output(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=_path, required=True, metavar="NET", help="the JSON file to write")
    add("--overwrite", action="store_true", help="replace it, and the tables beside it")


def _strict(add: Callable[..., Any]) -> None:
    add("--strict", action="store_true", help="exit with 4 on warnings too")


def _inputs(parser: ArgumentParser) -> None:
    parser.add_argument("net", type=_path, metavar="NET", help="a net saved by pandapower.to_json or to_excel")
    _meas(parser)


def _meas(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("meas", nargs="+", metavar="MEAS", help="CSV, xlsx or Parquet files, or folders; p_kw=FILE names a wide table")
    _strict(add)


def _check_output(parser: ArgumentParser) -> None:
    _folder(parser.add_argument_group("output").add_argument, "also write the findings and the verdict on each line")


def _output(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    _folder(add, "a new or an empty folder", required=True)
    add("--restart", action="store_true", help="discard the finished feeders of a run that was cut off")
    add("--solutions", type=_whole(0, 1000), default=10, metavar="N", help="most solution nets (default: 10)")
    add("--crs", help="of lines.gpkg: the net's CRS, such as EPSG:4326, or one to convert net.crs to")
    add("--no-validation", dest="validation", action="store_false", help="skip the report's pandapower power flows")


def _reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading MEAS").add_argument
    add("--column", metavar="OLD=NEW", help="name a column, as in P=p_kw; OLD= drops it; repeatable", **_PAIRS)
    add("--meters", type=_path, metavar="FILE", help="a table of meter, bus and phase (default: net.load.name)")
    add("--timezone", metavar="ZONE", help="of times that state none, such as Europe/Berlin")
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2024 is in February, if no date tells")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',', if no number tells")
    add("--encoding", metavar="NAME", help="of text that is not UTF-8, UTF-16 or Windows-1252")
    add("--sheet", metavar="NAME", help="the one sheet to read (default: all that hold readings)")
    for quantity in ("voltage", "power"):
        text = f"a {quantity} is a spot value, or a mean whose stamp is its start or end; METER=WHEN for one meter"
        add(f"--{quantity}-timing", type=_timing, action="append", default=[], metavar="WHEN", help=text)
    add(
        "--good-flag",
        action="append",
        dest="good_flags",
        metavar="FLAG",
        help="a status of measured values; repeatable",
    )
    add("--multiply", action=BooleanOptionalAction, help="whether to apply multipliers and transformer ratios")
    meanings = ("export", "capacitive", "inductive")
    add("--negative-power-factor", choices=meanings, metavar="MEANING", help="export, capacitive or inductive")


def _assumptions(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("assumptions").add_argument
    names: dict[str, Any] = {"nargs": "+", "default": []}
    add("--library", action="extend", metavar="TYPE", help="candidate types (default: the fitting std_types)", **names)
    add("--line", action="append", metavar=("INDEX", "TYPE"), help="one line's candidates; one type pins it", **names)
    _power_factor(add)


def _power_factor(add: Callable[..., Any]) -> None:
    add("--power-factor", type=float, metavar="X", help="of meters without reactive power (default: 0.95)")


def _line_assumptions(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the lines").add_argument
    add("--length-std", metavar="X", help="relative error of lengths, or a column of net.line (default: 0.05)")
    add("--temperature", metavar="C", help="of the conductors, or a column of net.line (default: 20)")
    two: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("R", "X")}
    add("--zero-sequence-ratio", help="r0/r and x0/x of types that state none (default: 4 3)", **two)
    add("--zero-sequence-std", type=float, metavar="X", help="relative error of those ratios (default: 0.3)")


def _fit(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("the fit")
    add = group.add_argument
    add("--no-repair", dest="repair", action="store_false", help="name mistakes in the readings, but use them as given")
    _method_name(add, "polytope is the paper's, for readings with little noise")
    add("--set", metavar="NAME=VALUE", help="an option of the method, as in use_records=false; repeatable", **_PAIRS)
    _seed(group)


def _running(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    group.add_argument("--device", choices=("auto", "cpu", "cuda"), default="auto", help="default: auto")
    _progress(group)
    add = group.add_mutually_exclusive_group().add_argument
    add("-j", "--jobs", type=_whole(1, 1024), metavar="N", help="spread the feeders over N processes")
    add("--scheduler", metavar="ADDRESS", help="spread the feeders over a Dask cluster")


def _folder(add: Callable[..., Any], text: str, required: bool = False) -> None:
    add("-o", "--output", type=_path, required=required, metavar="DIR", help=text)
    add("--overwrite", action="store_true", help="replace earlier results there; other files stay")


def _method_name(add: Callable[..., Any], note: str) -> None:
    add(
        "--method",
        type=str.lower,
        choices=("posterior", "polytope"),
        default="posterior",
        help=f"{note} (default: posterior)",
    )


def _progress(parser: Any) -> None:
    parser.add_argument("--progress", action="store_true", default=None, help="show the bar in a log too")


def _seed(parser: Any) -> None:
    add = parser.add_argument
    add("--seed", type=_whole(0, 2**63 - 1), default=0, metavar="N", help="of the random numbers (default: 0)")


def _whole(least: int, most: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise ArgumentTypeError(f"must be a whole number from {least} to {most}, not {text!r}")
        return int(text)

    return whole_number


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not (name and equals):
        raise ArgumentTypeError(f"must be two names joined by =, not {text!r}")
    return name, value


def _timing(text: str) -> tuple[str, str]:
    meter, _, timing = text.rpartition("=")
    if timing.lower() not in ("spot", "start", "end"):
        raise ArgumentTypeError(f"must be spot, start or end, perhaps after METER=, not {text!r}")
    return meter, timing.lower()


_PAIRS: dict[str, Any] = {"type": _pair, "action": "append", "default": []}


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("must be a path, and is empty")
    return Path(os.path.expanduser(text))
