"""What the commands write: a folder of results, or a net with tables beside it."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from ..findings import Finding, ImpidError, listing
from ..output import whole_file, write_csv, write_xlsx
from ..result import Result
from ..results.data import data_of
from ..results.storage.results import INSIDE_OUTPUT
from ..tables import Net, customers, texts
from .console import say, told_warnings
from .stations import stations_table

REPORT = "report.html"
MOST_LABELS = 200  # in one cell; the saved result has them all
SHEET_ROWS = 2**20  # Excel's limit, with the heading


@contextmanager
def net_files(args: Namespace, *titles: str) -> Iterator[Callable[..., list[Path]]]:
    """Gives `write(net, *tables)`, which returns the tables' paths. Files in the way are refused before any work."""
    paths = [args.output.with_name(f"{args.output.stem}_{title}.csv") for title in titles]
    with ExitStack() as stack:
        net_file, *files = (stack.enter_context(whole_file(path, args.overwrite)) for path in (args.output, *paths))

        def write(net: Net, *tables: pd.DataFrame) -> list[Path]:
            net_file.write_text(pp.to_json(net), "utf-8")
            for table, file in zip(tables, files, strict=True):
                write_csv(table, file)
            return paths

        yield write


def map_crs(asked: str | None, net: Net) -> Any:
    """That of the GeoPackage, or None for no such file. What stops it or casts doubt on it is said before the fit."""
    from ..gis.export import placed_routes

    crs = net.get("crs") if asked is None else asked
    try:
        if crs is not None:
            with told_warnings():
                placed_routes(net, crs)
    except ImpidError as error:
        if asked is not None:
            raise
        say(f"There will be no lines.gpkg: {error.findings[0].message}")
        return None
    return crs


def write_results(result: Result, folder: Path, meas: Any, solutions: int, crs: Any = None) -> None:
    """`meas` are the readings that the report validates against, or None."""
    result.save(folder / INSIDE_OUTPUT)
    with told_warnings():
        best_net = result.best_net()
    pp.to_json(best_net, str(folder / "best_net.json"))
    pp.to_json(result.calibrated_net(), str(folder / "calibrated_net.json"))
    if solutions:
        _write_solutions(result, folder / "solution_nets", solutions)
    write_tables(_tables(result), folder / "results.xlsx")
    if crs is not None:
        result.write_layer(folder / "lines.gpkg", crs=crs)
    _write_report(result, folder / REPORT, meas)


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    net, buses = data_of(result).net, result.buses.rename_axis("bus")
    buses.insert(1, "customers", customers(net, buses.index.to_numpy()))
    return {
        "stations": stations_table(data_of(result), buses),
        "lines": with_names(result.lines, net),
        "buses": buses,
        "audit": with_names(data_of(result).audit(), net),
        "findings": findings_table(result.findings, net),
        "feeders": result.feeders.assign(root_name=buses.root_name),
        "meters": result.meters.join(buses[["customers", "root_name"]], on="bus").set_index("bus"),
    }


def write_tables(tables: dict[str, pd.DataFrame], workbook: Path) -> None:
    """As the sheets of a workbook, and as CSV files beside it."""
    if too_long := [name for name, table in tables.items() if len(table) >= SHEET_ROWS]:
        say(f"{workbook.name} lacks the {listing('table', too_long)}: a sheet has too few rows. See the CSV files.")
    write_xlsx({name: table for name, table in tables.items() if name not in too_long}, workbook)
    for name, table in tables.items():
        write_csv(table, workbook.with_name(f"{name}.csv"))


def with_names(lines: pd.DataFrame, net: Net) -> pd.DataFrame:
    """A table by line, led by what an operator knows a line by, and ending in the names of its buses."""
    rows = net.line.loc[lines.index]
    known_by = rows[["from_bus", "to_bus", "length_km"]].assign(name=texts(rows, "name"))
    leading = ["name", "from_bus", "to_bus", "length_km"]
    ends = {f"{end}_name": texts(net.bus.reindex(rows[f"{end}_bus"]), "name") for end in ("from", "to")}
    return known_by[leading].join(lines.drop(columns=leading, errors="ignore")).assign(**ends).rename_axis("line")


def findings_table(findings: Sequence[Finding], net: Net) -> pd.DataFrame:
    def cell(labels: Sequence[object]) -> str:
        rest = f" and {len(labels) - MOST_LABELS} more" if len(labels) > MOST_LABELS else ""
        return ", ".join(map(str, labels[:MOST_LABELS])) + rest

    def names(finding: Finding) -> list[str]:
        found = [*map(line_names.get, finding.lines), *map(bus_names.get, finding.buses)]
        return list(dict.fromkeys(filter(None, found)))

    line_names = dict(zip(net.line.index, texts(net.line, "name"), strict=True))
    at_buses = zip(net.bus.index, customers(net, net.bus.index.to_numpy()), texts(net.bus, "name"), strict=True)
    bus_names = {bus: customer or name for bus, customer, name in at_buses}
    rows = [(f.severity, f.code, f.message, *map(cell, (f.buses, f.lines, f.times, names(f)))) for f in findings]
    columns = ["severity", "code", "message", "buses", "lines", "times", "names"]
    return pd.DataFrame(rows, columns=columns).set_index("severity")


def _write_report(result: Result, path: Path, meas: Any) -> None:
    """A net that pandapower cannot solve costs the report one section, and the run nothing else."""
    try:
        result.report(path, meas=meas)
    except Exception as error:  # a power flow needs more of a net than the fit does, and fails in many ways
        result.report(path)
        cause = error.findings[0].message if isinstance(error, ImpidError) else f"it failed with {error!r}."
        say(f"The report has no validation: {cause} See whether pandapower.runpp solves the net.")


def _write_solutions(result: Result, folder: Path, count: int) -> None:
    nets = result.solution_nets(count)
    names = [f"solution_{number:02}.json" for number in range(1, len(nets) + 1)]
    folder.mkdir()
    for name, net in zip(names, nets, strict=True):
        pp.to_json(net, str(folder / name))
    write_csv(pd.DataFrame({"weight": nets.weights}, pd.Index(names, name="file")), folder / "weights.csv")
