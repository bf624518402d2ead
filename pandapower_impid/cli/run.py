"""The `impid` command. Nothing slow is imported before the arguments are understood."""

import io
import logging
import os
import subprocess
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from ..core.kernels.threads import thread_count
from ..findings import ImpidError
from .arguments import make_parser
from .console import Exit, say, show_findings


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # names may hold letters that the console lacks
    parser = make_parser()
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help(sys.stderr)
        return Exit.USAGE
    try:
        return _run(args)
    except ImpidError as error:
        show_findings(error.findings, sys.stderr)
        return Exit.REFUSED
    except KeyboardInterrupt:
        say("Interrupted.")
        return Exit.INTERRUPTED
    except BrokenPipeError:
        # The reader has left, as `head` does; without this, Python complains when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.FAILED
    except Exception as error:
        if args.debug:
            raise
        say(f"impid failed unexpectedly with {error!r}. Run it with --debug to see where.")
        return Exit.FAILED


def _run(args: Namespace) -> Exit:
    with _chatter(args.debug), _compiling_ahead(args):
        code = import_module(f"{__package__}.{args.command.replace('-', '_')}").run(args)
    sys.stdout.flush()
    return code


@contextmanager
def _compiling_ahead(args: Namespace) -> Iterator[None]:
    """The demo is most users' first run, so a second core compiles its sampler meanwhile, if it can."""
    if args.command != "demo" or args.method != "posterior" or thread_count() < 2:
        yield
        return
    parts = "2" if args.unbalanced is False else "4"
    command = [sys.executable, "-P", "-m", "pandapower_impid.core.kernels.ahead", parts]
    with subprocess.Popen(command, stderr=None if args.debug else subprocess.DEVNULL) as compiler:
        from ..core.kernels.monte_carlo import particle_filter, sample

        particle_filter.wait = sample.wait = compiler.wait
        try:
            yield
        finally:
            compiler.kill()


@contextmanager
def _chatter(wanted: bool) -> Iterator[None]:
    """Findings are printed in full, so the warnings that repeat them, and other libraries' notes, are only noise."""
    if wanted:
        logging.basicConfig()
        logging.getLogger("pandapower_impid").setLevel(logging.DEBUG)
        yield
        return
    logging.disable()
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)
