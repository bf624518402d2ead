"""docs/findings.md lists each finding code of the source once, and no other."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
MAKERS = {"Finding", "refusal", "about"}  # calls whose first argument is a code
TABLES = {"MESSAGES", "_OF_LINES"}  # dictionaries whose keys are codes
SEVERITIES = {"info", "warning", "error"}
SOURCES = {path.relative_to(ROOT): path.read_text("utf-8") for path in (ROOT / "pandapower_impid").rglob("*.py")}


def words(*nodes):
    """The strings that expressions may stand for, as far as they are written out."""
    for node in nodes:
        if isinstance(node, ast.IfExp):
            yield from words(node.body, node.orelse)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.isidentifier():
            yield node.value


def name(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def codes_in(source):
    yield from re.findall(r'"\[([a-z_]+)\] ', source)  # as an ImpidWarning begins
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Call(func=maker, args=[first, *_]) if name(maker) in MAKERS:
                yield from words(first)
            case ast.Tuple(elts=[first, second, *_]) | ast.Call(args=[first, second, *_]) if SEVERITIES & set(
                words(second)
            ):
                yield from set(words(first)) - SEVERITIES
            case ast.Assign(targets=[table], value=ast.Dict(keys=keys)) if name(table) in TABLES:
                yield from words(*keys)
            case ast.AnnAssign(target=table, value=ast.Dict(keys=keys)) if name(table) in TABLES:
                yield from words(*keys)
            case ast.Tuple(elts=[first, _, message]) if "Finding(code," in source and " " in ast.unparse(message):
                yield from words(first)  # a row of code, condition and message


def indexed():
    index = (ROOT / "docs/findings.md").read_text("utf-8").partition("## All codes")[2]
    return re.findall(r"^\| `(\w+)` \|", index, re.MULTILINE)


def test_each_code_of_the_source_has_its_row():
    listed = indexed()
    made = {code: path for path, source in SOURCES.items() for code in codes_in(source)}
    assert {"bad_option", "power_sign", "loose_end", "derived_power", "held_open", "monitor_phases"} <= made.keys()
    rows = [
        f"| `{code}` | What it means; see {path.as_posix()}. | What to do, or a link. |"
        f"   <- after `{max((other for other in listed if other < code), default='the header')}`"
        for code, path in sorted(made.items())
        if code not in listed
    ]
    assert not rows, "\n".join(["Add these rows to docs/findings.md:", *rows])


def test_each_row_is_a_code_of_the_source_and_in_order():
    listed, source = indexed(), "".join(SOURCES.values())
    gone = [code for code in listed if f'"{code}"' not in source and f'"[{code}] ' not in source]
    assert not gone, f"Remove the rows of {gone} from docs/findings.md: the source has no such code."
    assert listed == sorted(set(listed)), "Keep the rows of docs/findings.md in alphabetical order, each once."
