"""A pandapower net from a file."""

import json
from pathlib import Path

import pandapower as pp

from ..adapters.net_checks import check_tables
from ..adapters.netvalues import restore_numbers
from ..findings import ImpidError, refusal
from ..readings.files.workbook import sheets
from ..tables import Net, table

MAX_BYTES = 2 * 1024**3
PICKLE_SUFFIXES = (".p", ".pkl", ".pickle")
SAVE_AGAIN = "Save the net with pandapower.to_json."


def read_net(path: Path) -> Net:
    """From what `pandapower.to_json` or `to_excel` wrote. The content tells which, whatever the file is called."""
    content = _content(path)
    if content.startswith(b"\x80") or (path.suffix.lower() in PICKLE_SUFFIXES and not content.startswith(b"{")):
        message = f"{path} is a pickle. Opening one can run any code, so impid never does. {SAVE_AGAIN}"
        raise refusal("bad_net", message)
    try:
        net = _from_excel(path) if content.startswith(b"PK") else _from_json(content, path)
        restore_numbers(net)
    except (ImpidError, MemoryError):
        raise
    except Exception as error:  # pandapower raises whatever its parsers do, and UserWarning
        message = (
            f"pandapower {pp.__version__} cannot load {path} as a net: {str(error)[:300].rstrip('.')}. {SAVE_AGAIN}"
        )
        raise refusal("bad_net", message) from error
    if not len(table(net, "bus")):
        raise refusal("bad_net", f"{path} holds no buses. NET comes before MEAS. {SAVE_AGAIN}")
    check_tables(net)
    return net


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            message = f"{path} is larger than the limit for a net, {MAX_BYTES >> 30} GiB. Split the area."
            raise refusal("limit_exceeded", message)
        return path.read_bytes()
    except OSError as error:
        raise refusal("bad_net", f"The net {path} cannot be read: {error.strerror}. Check the path.") from error


def _from_excel(path: Path) -> Net:
    """pandapower reads names that look like numbers as numbers, which costs meter IDs their zeros or last digits."""
    net = pp.from_excel(str(path))
    for name, rows in sheets(path):
        if rows and "name" in rows[0] and len(rows) - 1 == len(table(net, name)) > 0:
            at = rows[0].index("name")
            texts = {row[0]: row[at] for row in rows[1:] if isinstance(row[at], str) and row[at]}
            net[name]["name"] = [texts.get(label, read) for label, read in net[name]["name"].items()]
    return net


def _from_json(content: bytes, path: Path) -> Net:
    try:
        text = content.decode(json.detect_encoding(content))
        document = json.loads(text)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        message = f"{path} is not a net in UTF-8 or UTF-16 JSON (line {line}). NET comes before MEAS. {SAVE_AGAIN}"
        raise refusal("bad_net", message) from error
    except json.JSONDecodeError as error:
        where = f"{error.msg}: line {error.lineno}, column {error.colno}" if text.strip() else "it is empty"
        raise refusal("bad_net", f"{path} is not JSON ({where}). NET comes before MEAS. {SAVE_AGAIN}") from error
    if not isinstance(document, dict) or not (document.get("_class") == "pandapowerNet" or "bus" in document):
        raise refusal("bad_net", f"{path} is JSON, but not a pandapower net. {SAVE_AGAIN}")
    # Controllers of the user's own classes play no part here, and need not be importable
    return pp.from_json_string(text, convert=True, ignore_unknown_objects=True)
