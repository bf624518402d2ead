"""The first lines after an estimate: what to do, in the order of the report."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ..core.trust import UNRELIABLE
from ..report import actions
from ..report.sections import Section
from ..report.wording import SPACE, chance, counted, digits
from ..result import Result
from ..results.data import ResultData, data_of
from .console import MOST_OF_A_KIND, printable
from .folder import REPORT


def what_to_do(result: Result, folder: Path) -> str:
    data = data_of(result)
    steps = [*_verdicts(data), *_changes(data), *_records(data), *_weakest(data), *_input(data)]
    if (data.feeders.verdict != UNRELIABLE).any():
        steps.append(f"Plan with {folder / 'calibrated_net.json'}.")
    if len(data.feeders) > MOST_OF_A_KIND:
        steps.append(f"See {folder / 'stations.csv'} for all {len(data.feeders):,} stations, worst first.")
    steps += [f"Open {folder / REPORT} for the map and the evidence."]
    return "\n  ".join(["What to do:", *(printable(step.replace(SPACE, " ")) for step in steps)])


def _verdicts(data: ResultData) -> Iterator[str]:
    feeders = actions.verdicts(data)
    for feeder in feeders[:MOST_OF_A_KIND]:
        advice = "Do not plan with the estimate" if feeder["unreliable"] else "Use only the impedances, not the types,"
        yield f"{advice} of the feeder at {feeder['name']}: {feeder['reason']}."
    if len(feeders) > MOST_OF_A_KIND:
        yield f"  {counted(len(feeders) - MOST_OF_A_KIND, 'more feeder')} cannot be trusted in full; see the report."


def _changes(data: ResultData) -> Iterator[str]:
    for change in actions.changes(data):
        lines = " or ".join(map(_line, change["candidates"]))
        yield f"Have {lines or 'the feeder'} looked at soon: an impedance changed during the readings."


def _records(data: ResultData) -> Iterator[str]:
    audit = actions.audit(data)
    if rows := audit["rows"]:
        yield f"Correct {counted(len(rows), 'record')} of {audit['tested']:,} tested (audit.csv), worst first:"
    elif audit["tested"]:
        yield f"Keep your records: the readings speak against none of the {audit['tested']:,} tested."
    for row in rows[:MOST_OF_A_KIND]:
        likelier = "no known type fits"
        if row["std_type"] and pd.notna(row["probability"]):
            sure = "" if row["status"] == "identified" else "; check on site"
            likelier = f"likelier {row['std_type']} ({chance(row['probability'])}{sure})"
        yield f"  {_line(row)}: recorded {row['recorded_std_type'] or 'without a type'}, {likelier}"
    if len(rows) > MOST_OF_A_KIND:
        yield f"  and {len(rows) - MOST_OF_A_KIND:,} more"


def _weakest(data: ResultData) -> Iterator[str]:
    weakest = actions.weakest(data)
    column = weakest["columns"][0]
    for row in weakest["rows"][:1]:
        name, kind = row["customer"] or f"at bus {row['bus']}", "loop resistance" if "loop" in column else "resistance"
        yield f"Mind the weakest customer, {name}: {digits(row[column])} ohm of {kind} from the station (buses.csv)."


def _input(data: ResultData) -> Iterator[str]:
    if doubts := actions.findings(data)["doubts"]:
        yield f"Mend the input (findings.csv): {', '.join(group['code'] for group in doubts)}."


def _line(row: Section) -> str:
    name = f"{row['name']} (line {row['line']})" if row["name"] else f"line {row['line']}"
    return f"{name} from {row['root_name']}" if row["root_name"] else name
