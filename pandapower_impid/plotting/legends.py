"""How lines are coloured, in the plots and in the report alike.

The colours are from Paul Tol's muted scheme and from Okabe and Ito's, both made for colour-blind readers.
Width repeats what colour says.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..core.arrays import Bools, Ints
from ..core.estimate import IDENTIFIED
from ..findings import refusal
from ..results.data import ResultData

TYPE_COLOURS = ("#332288", "#CC6677", "#117733", "#88CCEE", "#882255", "#999933", "#44AA99", "#AA4499", "#DDCC77")
BLUE, SKY, ORANGE, RED, INK, SLATE, GREY = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#1C2530", "#6B7785", "#C2C8D0"
IMPEDANCE_COLOURS = (BLUE, SKY, ORANGE, RED, "#661100")
STATUS_COLOURS = {"identified": BLUE, "ambiguous": ORANGE, "not_in_library": INK, "unobserved": GREY, "skipped": SLATE}


@dataclass(frozen=True)
class Entry:
    label: str
    colour: str
    width: float  # points


@dataclass(frozen=True)
class Legend:
    title: str
    entries: list[Entry]  # only those in use; the first is drawn on top
    entry: Ints  # (lines,) along `Result.lines`
    dashed: Bools  # (lines,) the line's entry is only the likeliest


def legend(data: ResultData, by: str) -> Legend:
    makers = {"type": _by_type, "certainty": _by_certainty, "record": _by_record, "impedance": _by_impedance}
    if by not in makers:
        raise refusal("bad_option", f"by must be 'type', 'certainty', 'record' or 'impedance', not {by!r}.")
    return makers[by](data)


def _by_type(data: ResultData) -> Legend:
    lines, net = data.lines, data.net
    typed = lines.status.isin(["identified", "ambiguous"]) & lines.std_type.notna()
    longest = net.line.length_km[typed].groupby(lines.std_type).sum().nlargest(len(TYPE_COLOURS)).index
    names = sorted(longest, key=lambda name: net.std_types["line"][name]["r_ohm_per_km"])
    widths = np.linspace(4.0, 1.6, len(names)) if len(names) > 1 else [2.4]
    cases = [
        (Entry(str(name), colour, float(width)), typed & (lines.std_type == name))
        for name, colour, width in zip(names, TYPE_COLOURS, widths, strict=False)
    ]
    cases += [(Entry("other types", SLATE, 1.6), typed), *_without_type(data)]
    return _first_that_holds("Likeliest type", cases, (lines.status == "ambiguous").to_numpy())


def _by_certainty(data: ResultData) -> Legend:
    probability = data.lines.probability.where(data.lines.status != "unobserved")
    cases = [
        (Entry("below 50 %", RED, 3.6), probability < 0.5),
        (Entry("50 to 80 %", ORANGE, 3.0), probability < 0.8),
        (Entry(f"80 to {100 * IDENTIFIED:.0f} %", SKY, 2.4), probability < IDENTIFIED),
        (Entry("assumed, not tested", SLATE, 2.4), data.assumed),
        (Entry(f"identified: {100 * IDENTIFIED:.0f} % or more", BLUE, 1.8), probability >= IDENTIFIED),
    ]
    return _first_that_holds("Probability of the type", [*cases, *_without_type(data)])


def _by_record(data: ResultData) -> Legend:
    lines = data.lines
    probability = lines.record_probability.where(lines.status != "unobserved")
    # An ambiguous line may be near certain through its record alone, which confirms nothing
    confirmed = (probability >= IDENTIFIED) & (lines.status == "identified")
    cases = [
        (Entry("doubted", RED, 4.0), lines.index.isin(data.audit().index)),
        (Entry("undecided", SKY, 2.4), probability.notna() & ~confirmed),
        (Entry("confirmed", BLUE, 1.8), confirmed),
        (Entry("no record, or not tested", GREY, 1.2), probability.isna()),
    ]
    return _first_that_holds("Record", cases)


def _by_impedance(data: ResultData) -> Legend:
    """In round steps, of which the last is open, so that one far customer does not put all others into the first."""
    milliohm = 1e3 * data.r_ohm_from_root
    wanted = milliohm.quantile(0.98) / len(IMPEDANCE_COLOURS) if milliohm.max() > 0 else 1.0
    steps = 10 ** np.floor(np.log10(wanted)) * np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10])
    bounds = steps[np.abs(steps - wanted).argmin()] * np.arange(len(IMPEDANCE_COLOURS))
    labels = [*(f"{low:g} to {high:g} mΩ" for low, high in pairwise(bounds)), f"{bounds[-1]:g} mΩ or more"]
    cases = [
        (Entry(label, colour, 1.8 + 0.5 * at), milliohm >= low)
        for at, (label, colour, low) in enumerate(zip(labels, IMPEDANCE_COLOURS, bounds, strict=True))
    ]
    cases = [*cases[::-1], (Entry("no estimate", GREY, 1.2), milliohm.isna())]
    return _first_that_holds("Resistance from the station", cases)


def _without_type(data: ResultData) -> list[tuple[Entry, Bools]]:
    status = data.lines.status.to_numpy()
    return [
        (Entry("not in the library", INK, 4.0), status == "not_in_library"),
        (Entry("impedance only", SLATE, 1.2), status == "ambiguous"),
        (Entry("unobserved or skipped", GREY, 1.2), np.ones(len(status), bool)),
    ]


def _first_that_holds(title: str, cases: list[tuple[Entry, Bools]], dashed: Bools | None = None) -> Legend:
    used, entry = np.unique(np.argmax([np.asarray(holds) for _, holds in cases], axis=0), return_inverse=True)
    return Legend(title, [cases[at][0] for at in used], entry, np.zeros(len(entry), bool) if dashed is None else dashed)
