"""`impid check`."""

import sys
from argparse import Namespace

from ..check import check_identifiability
from ..output import check_folder, whole_folder
from ..readings import preview
from .console import MOST_OF_A_KIND, Exit, exit_code, show_findings, step
from .folder import findings_table, with_names, write_tables
from .inputs import assumptions, read_inputs


def run(args: Namespace) -> Exit:
    if args.output is not None:
        check_folder(args.output, args.overwrite)
    net, meas = read_inputs(args)
    print(preview(meas), end="\n\n", flush=True)
    step(args, f"Checking {len(net.line)} lines")
    verdict = check_identifiability(net, meas, **assumptions(args, net))
    if args.output is not None:
        tables = {"lines": with_names(verdict.lines, net), "findings": findings_table(verdict.findings, net)}
        tables["meters"] = verdict.meters
        with whole_folder(args.output, args.overwrite) as stage:
            write_tables(tables, stage / "check.xlsx")
    show_findings(verdict.findings, sys.stdout, None if args.output is None else MOST_OF_A_KIND)
    print(verdict)
    return exit_code(verdict.findings, args.strict)
