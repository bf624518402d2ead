"""A result as a folder of JSON, Parquet and NumPy files. docs/storage.md describes the format."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import __version__
from ..adapters.assemble import Draws
from ..adapters.places import line_places
from ..adapters.result_data import ResultData
from ..adapters.topology import find_trees
from ..adapters.writeback import Writer
from ..core.polytope import Polytope
from ..core.posterior import Posterior
from ..findings import Finding, ImpidError, refusal
from ..output import whole_folder
from .codec import decode, decode_fields, encode, encode_fields, field_names
from .nets import decode_net, encode_net

FORMAT = "pandapower_impid result"
FORMAT_VERSION = 1
HEADER, NET, SAMPLES = "result.json", "net_tables.json", "samples.npz"
TABLES = {name: f"{name}.parquet" for name in ("lines", "type_probabilities", "feeders", "meters")}
METHODS = {"Posterior": Posterior, "Polytope": Polytope}
INSIDE_OUTPUT = "result"  # where `impid estimate` saves, within its output folder


def save_result(result: ResultData, folder: Path, overwrite: bool) -> Path:
    with whole_folder(folder, overwrite) as stage:
        for name, file in TABLES.items():
            getattr(result, name).to_parquet(stage / file)
        np.savez_compressed(stage / SAMPLES, **{name: getattr(result.draws, name) for name in field_names(Draws)})
        (stage / NET).write_text(json.dumps(encode_net(result.net), separators=(",", ":")), "utf-8")
        header = _header(result) | {"sha256": {path.name: _sha256(path) for path in sorted(stage.iterdir())}}
        (stage / HEADER).write_text(json.dumps(header, indent=1), "utf-8")
    return folder


def read_result(folder: Path) -> ResultData:
    folder = _locate(folder)
    with _reading(folder / HEADER) as path:
        header = json.loads(path.read_bytes())
        _check_format(header, folder)
        checksums = {name: header["sha256"][name] for name in (*TABLES.values(), SAMPLES, NET)}
    tables = {}
    for name, file in TABLES.items():
        with _reading(folder / file, checksums[file]) as path:
            tables[name] = pd.read_parquet(path)
    with _reading(folder / SAMPLES, checksums[SAMPLES]) as path, np.load(path, allow_pickle=False) as arrays:
        stored = {name: arrays[name] for name in field_names(Draws) if name in arrays}
        stored.setdefault("connection_ohm", np.zeros(len(stored["lines"])))  # the first releases knew none
        draws = Draws(**stored)
    with _reading(folder / NET, checksums[NET]) as path:
        net = decode_net(json.loads(path.read_bytes()))
    with _reading(folder / HEADER):
        findings = tuple(decode_fields(Finding, stored) for stored in header["findings"])
        writer = decode_fields(Writer, header["write_back"], net=net)
        method = decode_fields(METHODS[header["method"]], header["options"])
        power_factor = decode(header["power_factor"])
    if "root_bus" not in tables["lines"]:  # as the first release saved them
        tables["lines"] = tables["lines"].join(line_places(net, find_trees(net)))
    return ResultData(**tables, draws=draws, findings=findings, writer=writer, method=method, power_factor=power_factor)


def _header(result: ResultData) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "method": next(name for name, cls in METHODS.items() if isinstance(result.method, cls)),
        "options": encode_fields(result.method),
        "power_factor": encode(result.power_factor),
        "findings": [encode_fields(finding) for finding in result.findings],
        "write_back": encode_fields(result.writer, "net"),
    }


def _locate(path: Path) -> Path:
    for folder in (path, path / INSIDE_OUTPUT):
        if (folder / HEADER).is_file():
            return folder
    message = f"There is no {HEADER} in {path}. Name a folder that result.save or impid estimate wrote."
    raise refusal("no_result", message)


def _check_format(header: dict[str, Any], folder: Path) -> None:
    if header.get("format") != FORMAT:
        raise refusal("no_result", f"{folder / HEADER} is not from pandapower_impid. Name a folder that it wrote.")
    if header["format_version"] > FORMAT_VERSION or header["method"] not in METHODS:
        message = (
            f"{folder} holds a {header.get('method', 'later')} result in format {header['format_version']}, written "
            f"by pandapower_impid {header.get('written_by')}. This is {__version__}, which reads "
            f"{' and '.join(METHODS)} results up to format {FORMAT_VERSION}. Upgrade pandapower_impid."
        )
        raise refusal("newer_format", message)


@contextmanager
def _reading(path: Path, checksum: str | None = None) -> Iterator[Path]:
    """Whatever goes wrong within the block is put down to the file."""
    try:
        if checksum is not None and _sha256(path) != checksum:
            raise ValueError("it has changed since it was saved")
        yield path
    except (ImpidError, MemoryError):
        raise
    except Exception as error:
        cause = f"it lacks or misnames {error}" if isinstance(error, KeyError) else getattr(error, "strerror", error)
        message = f"{path} cannot be read: {cause}. Restore the folder from a copy, or estimate again."
        raise refusal("damaged_result", message) from error


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
