"""`impid open-points`."""

import sys
from argparse import Namespace

from ..studies.topology.open_points import find_open_points
from ..tables import customers, names
from .console import MOST_OF_A_KIND, Exit, exit_code, progress, show_findings, step
from .folder import findings_table, net_files, with_names
from .inputs import assumptions, read_inputs


def run(args: Namespace) -> Exit:
    with net_files(args, "lines", "buses", "findings") as write:
        net, meas = read_inputs(args)
        step(args, f"Searching {len(net.line)} lines")
        found = find_open_points(net, meas, seed=args.seed, progress=progress(args), **assumptions(args, net))
        lines, buses = with_names(found.lines, net), found.buses
        buses = buses.assign(
            customers=customers(net, buses.index.to_numpy()), root_name=buses.root_bus.map(names(net, "bus"))
        )
        tables = write(found.net, lines, buses, findings_table(found.findings, net))

    print(f"{found}\nWritten: {', '.join(map(str, [args.output, *tables]))}")
    show_findings(found.findings, sys.stdout, MOST_OF_A_KIND)
    print(f"Next: impid estimate {args.output} READINGS -o out")
    return exit_code(found.findings, args.strict)
