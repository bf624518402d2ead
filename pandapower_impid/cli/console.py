"""What the commands print, and how they end. Results go to standard output, progress and errors to standard error."""

import shutil
import sys
import textwrap
import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import TextIO

from ..findings import Finding, ImpidWarning
from .wording import with_options

MOST_OF_A_KIND = 5


class Exit(IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    REFUSED = 3
    DOUBTFUL = 4
    INTERRUPTED = 130


def exit_code(findings: Sequence[Finding], strict: bool) -> Exit:
    fatal = ("error", "warning") if strict else ("error",)
    return Exit.DOUBTFUL if any(finding.severity in fatal for finding in findings) else Exit.DONE


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def told_warnings() -> Iterator[list[str]]:
    """For doubts that are not among a result's findings. Each is said once, and put in the list, after the block."""
    told: list[str] = []
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", ImpidWarning)
        yield told
    told += dict.fromkeys(str(doubt.message) for doubt in doubts if doubt.category is ImpidWarning)
    for message in told:
        say(f"warning {printable(with_options(message))}")


@contextmanager
def told_at_once(code: str) -> Iterator[None]:
    """For a warning that comes before a long fit. The others are left to the result's findings."""
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("always", rf"\[{code}\]", ImpidWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning {printable(with_options(str(message)))}")
        yield


def printable(text: str) -> str:
    """Names may hold line breaks, or characters that steer a terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def step(args: Namespace, text: str) -> None:
    if not args.quiet:
        say(text)


def progress(args: Namespace) -> bool | None:
    return False if args.quiet else args.progress


def show_findings(findings: Sequence[Finding], stream: TextIO, most: int | None = None) -> None:
    """At most `most` findings of each code. They are wrapped on a terminal only, so that a log has one to a line."""
    width = min(shutil.get_terminal_size().columns, 120)
    seen: Counter[str] = Counter()
    for finding in findings:
        seen[finding.code] += 1
        if most is None or seen[finding.code] <= most:
            text = printable(with_options(str(finding)))
            if stream.isatty():
                text = textwrap.fill(
                    text, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
                )
            print(text, file=stream)
    for code, count in seen.items():
        if most is not None and count > most:
            print(f"... and {count - most} more of [{code}], in findings.csv", file=stream)
