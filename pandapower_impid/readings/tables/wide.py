"""Tables with a column per meter."""

import re
from collections.abc import Mapping, Sequence

from ...findings import listing, refusal
from ..tracks import NO_PHASE, Source
from .columns import Candidate
from .headers import Meaning, describe, role_of, split_label
from .labels import bus_label, phase_of

Parts = Mapping[int, tuple[str, ...]]  # per column, one text for each row of the header
_PHASE_SUFFIX = re.compile(r"(.*\d)[ _.:/-]+(l[123]|[abc])", re.IGNORECASE)


def wide_candidates(
    table: str, parts: Parts, names: Sequence[str], levels: Sequence[str], labels: str, title: Meaning
) -> list[Candidate]:
    """The meters' columns, or none if the table is one meter's. `title` is the meaning of the table's own name."""
    roles = [role_of(level) for level in levels]
    texts = [text for column in parts.values() for text in column]
    if title.unit and 2 * sum(any(map(_states_unit, column)) for column in parts.values()) <= len(parts):
        found = _under_title(table, parts, roles, title)
    elif any(describe(split_label(text)[1]).unit for text in texts):
        found = _self_described(table, parts, names, roles)
    elif not parts or any(_names_quantity(names[i]) or role_of(names[i]) for i in parts):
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
    return bool(describe(name).quantity) and not split_label(name)[0]


def _under_title(table: str, parts: Parts, roles: list[str], title: Meaning) -> dict[int, tuple[str, Meaning]]:
    """Every heading is a meter's label, perhaps with a phase, unless it is a bare `P` or `U`."""
    if any(len(column) == 1 and column[0].lower() in ("p", "q", "u") for column in parts.values()):
        return {}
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
    if 2 * sum(labelled) <= len(labelled):
        return {}
    found = {}
    for i, (label, text) in split.items():
        meaning = describe(text)
        # Among labelled columns, "P1 [kW]" is the meter P1.
        found[i] = (
            (label, meaning) if label else (re.sub(r"\s*[(\[].*", "", names[i]), meaning._replace(phase=NO_PHASE))
        )
    return found


def _label_and_text(table: str, column: tuple[str, ...], roles: list[str], described: bool) -> tuple[str, str]:
    """The meter's label, and the words that describe its readings, from all rows of a column's heading."""
    labels, texts = [], []
    for part, role in zip(column, roles if len(roles) == len(column) > 1 else [""] * len(column), strict=True):
        if role == "phase" or (len(column) > 1 and not role and re.fullmatch("[abc]|l[123]", part, re.IGNORECASE)):
            texts.append(("a", "b", "c", "")[phase_of(part, table)])
        elif described and role not in ("bus", "meter"):
            label, text = split_label(part)
            labels.append(label)
            texts.append(text)
        else:
            labels.append(part)
    return " ".join(filter(None, labels)), " ".join(texts)


def _source(label: str, kind: str) -> Source:
    return Source(bus=bus_label(label)) if kind == "bus" else Source(meter=label, kind="" if kind == "meter" else kind)
