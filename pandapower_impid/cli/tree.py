"""`impid tree`."""

from argparse import Namespace

from ..studies.topology.ranking import DECISIVE
from ..studies.topology.reconstruction import net_from_readings
from .console import Exit, progress, told_warnings
from .folder import net_files
from .inputs import given, read_readings


def run(args: Namespace) -> Exit:
    with net_files(args) as write:
        with told_warnings() as doubts:
            options = given(args, "vn_kv", "root", "power_factor")
            net = net_from_readings(read_readings(args), progress=progress(args), **options)
        write(net)

    unsure = (net.line.probability < DECISIVE).sum()
    print(f"{args.output}: customers {len(net.load)}, lines {len(net.line)}, of which not sure {unsure}")
    print(f"Next: impid estimate {args.output} READINGS -o out")
    return Exit.DOUBTFUL if args.strict and doubts else Exit.DONE
