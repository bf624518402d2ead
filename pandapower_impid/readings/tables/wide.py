"""Tables with a column per meter."""

import re
from collections.abc import Mapping, Sequence

from ...findings import listing, refusal
from ..tracks import NO_PHASE, PHASE_NAMES, Source
from .columns import Candidate
from .headers import Meaning, describe, role_of, split_label
from .labels import bus_label, phase_of
from .vocabulary import AUXILIARY

Parts = Mapping[int, tuple[str, ...]]  # per column, one text for each row of the header
_PHASE_SUFFIX = re.compile(r"(.*\d)[ _.:/-]+(l[123]|[abc]|ab|bc|ca)", re.IGNORECASE)


def wide_candidates(
    table: str, parts: Parts, names: Sequence[str], levels: Sequence[str], labels: str, title: Meaning
) -> list[Candidate]:
    """The meters' columns, or none if the table is one meter's. `title` is the meaning of the table's own name."""
    roles = [role_of(level) for level in levels]
    texts = [text for column in parts.values() for text in column]
    if title.unit and _name_quantities(parts):
        title = Meaning()
    if title.unit and 2 * sum(any(map(_states_unit, column)) for column in parts.values()) <= len(parts):
        found = _under_title(table, parts, roles, title)
    elif any(describe(split_label(text)[1]).unit for text in texts):
        found = _self_described(table, parts, names, roles)
    elif not parts or _name_quantities(parts) or any(_names_quantity(names[i]) or role_of(names[i]) for i in parts):
        return []
    else:
        raise refusal(
            "missing_unit",
            f"{table}: nothing says what is measured in {listing('column', (repr(names[i]) for i in parts))}. If each "
            "is a meter, state it as in read_measurements({'p_kw': table, 'vm_v': other}), or name the file or sheet "
            "so. Otherwise name the columns, as in columns={'ID': 'meter', 'Load': 'p_kw'}.",
        )
    kind = next((role for role in roles if role in ("bus", "meter")), labels)
    return [Candidate(i, names[i], meaning, _source(label, kind)) for i, (label, meaning) in found.items() if label]


def _states_unit(text: str) -> bool:
    """Whether a unit stands here beyond doubt: a meter may well be called `V1` or `Block W`."""
    beyond_doubt = re.search(r"[(\[]|^[vw]$|kw|mw|var|_v$|pu\b", text, re.IGNORECASE)
    return bool(beyond_doubt and describe(split_label(text)[1]).unit)


def _names_quantity(name: str) -> bool:
    return describe(name).quantity not in ("", *AUXILIARY) and not split_label(name)[0]


def _name_quantities(parts: Parts) -> bool:
    """Whether the headings say what is measured and not where, whatever the file is called.

    Meters may be called `P1`, `Block W` or `PV`, but none is called `P [kW]`, `Voltage` or `Value`.
    """
    headings = [column[0] for column in parts.values() if len(column) == 1 and not split_label(column[0])[0]]
    worded = [name for name in headings if (describe(name).sign or describe(name).other) and name[0].isalpha()]
    return 2 * len(worded) > len(parts) or any(
        role_of(name) == "value"
        or name.lower() in ("p", "q", "u")
        or (_names_quantity(name) and not re.match(r"[a-z]\d+\b|[a-z]{1,2}$", name, re.IGNORECASE))
        for name in headings
    )


def _under_title(table: str, parts: Parts, roles: list[str], title: Meaning) -> dict[int, tuple[str, Meaning]]:
    """Every heading is a meter's label, perhaps with a phase."""
    split = {i: _label_and_text(table, column, roles, described=False) for i, column in parts.items()}
    suffixed = {i: match for i, (label, _) in split.items() if (match := _PHASE_SUFFIX.fullmatch(label))}
    if len(suffixed) == len(split):
        split = {i: (match[1], match[2]) for i, match in suffixed.items()}
    phases = {i: describe(text).phase for i, (_, text) in split.items()}
    return {i: (split[i][0], title if phases[i] == NO_PHASE else title._replace(phase=phases[i])) for i in split}


def _self_described(table: str, parts: Parts, names: Sequence[str], roles: list[str]) -> dict[int, tuple[str, Meaning]]:
    """Headings such as `M-07 P [kW]`, if most of those with a unit have a label beside it."""
    split = {i: _label_and_text(table, column, roles, described=True) for i, column in parts.items()}
    labelled = [bool(label) for label, text in split.values() if describe(text).unit]
    if 2 * sum(labelled) <= len(labelled) or _only_qualified(list(split.values())):
        return {}
    found = {}
    for i, (label, text) in split.items():
        meaning = describe(text)
        # Among labelled columns, "P1 [kW]" is the meter P1.
        found[i] = (
            (label, meaning) if label else (re.sub(r"\s*[(\[].*", "", names[i]), meaning._replace(phase=NO_PHASE))
        )
    return found


def _only_qualified(split: list[tuple[str, str]]) -> bool:
    """Whether the labels only qualify one meter's readings, as in `P [kW], U first [V], U last [V]`.

    Meters have their power and voltage under one label. So where no label has both, they are no meters, unless each
    column has a label and some of those are numbered or share a quantity with another.
    """
    meanings = [(label, describe(text)) for label, text in split if describe(text).unit]
    powers, voltages = ({label for label, m in meanings if m.quantity == key} for key in "pv")
    if not powers or not voltages or powers & voltages - {""}:
        return False
    return "" in powers | voltages or (len(powers) == len(voltages) == 1 and not re.search(r"\d", min(powers)))


def _label_and_text(table: str, column: tuple[str, ...], roles: list[str], described: bool) -> tuple[str, str]:
    """The meter's label, and the words that describe its readings, from all rows of a column's heading."""
    labels, texts = [], []
    for part, role in zip(column, roles if len(roles) == len(column) > 1 else [""] * len(column), strict=True):
        if role == "phase" or (
            len(column) > 1 and not role and re.fullmatch("[abc]|ab|bc|ca|l[123](-l[123])?", part, re.IGNORECASE)
        ):
            texts.append(PHASE_NAMES[phase_of(part, table)])
        elif described and role not in ("bus", "meter"):
            label, text = split_label(part)
            labels.append(label)
            texts.append(text)
        else:
            labels.append(part)
    return " ".join(filter(None, labels)), " ".join(texts)


def _source(label: str, kind: str) -> Source:
    return Source(bus=bus_label(label)) if kind == "bus" else Source(meter=label, kind="" if kind == "meter" else kind)
