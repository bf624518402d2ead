"""A result as a folder of JSON, Parquet and NumPy files. docs/storage.md describes the format."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ...adapters.topology import find_trees
from ...adapters.writeback import Writer
from ...core.polytope import Polytope
from ...core.posterior import Posterior
from ...findings import Finding, ImpidError, refusal
from ...output import whole_folder
from ...tables import Net
from ..data import ResultData
from ..draws import Block, Draws
from ..places import line_places
from .codec import decode, decode_fields, encode, encode_fields
from .nets import decode_net, encode_net
from .samples import Keeper, SampleFile, content_of

FORMAT = "pandapower_impid result"
FORMAT_VERSION = 2
HEADER, NET, ESTIMATES = "result.json", "net_tables.json", "estimates.npz"
SAMPLES, ALL_SAMPLES = "samples/{}.npz", "samples.npz"  # of each feeder, and in format 1 of all
TABLES = {name: f"{name}.parquet" for name in ("lines", "buses", "type_probabilities", "feeders", "meters")}
BY_LINE = ("lines", "block", "best_types", "length_std", "connection_ohm")  # the arrays of ESTIMATES
METHODS = {"Posterior": Posterior, "Polytope": Polytope}
CHECKPOINT = ".impid-checkpoint"  # in the output of `impid estimate`, until that is written
INSIDE_OUTPUT = "result"  # where `impid estimate` saves, within its output folder


def save_result(result: ResultData, folder: Path, overwrite: bool) -> Path:
    with whole_folder(folder, overwrite) as stage:
        for name, file in TABLES.items():
            getattr(result, name).to_parquet(stage / file)
        np.savez_compressed(stage / ESTIMATES, **{name: getattr(result.draws, name) for name in BY_LINE})
        (stage / NET).write_text(json.dumps(encode_net(result.net), separators=(",", ":")), "utf-8")
        header = _header(result) | {"sha256": {path.name: _sha256(path) for path in sorted(stage.iterdir())}}
        header["samples"] = _write_samples(result.draws, stage)
        (stage / HEADER).write_text(json.dumps(header, indent=1), "utf-8")
    return folder


def read_result(folder: Path) -> ResultData:
    folder = _locate(folder)
    with _reading(folder / HEADER) as path:
        header = json.loads(path.read_bytes())
        _check_format(header, folder)
        files = [*TABLES.values(), NET, ESTIMATES]
        if is_format_1 := header["format_version"] == 1:
            files = [*(file for file in files if file not in (TABLES["buses"], ESTIMATES)), ALL_SAMPLES]
        checksums = {name: header["sha256"][name] for name in files}
    tables = {}
    for name, file in TABLES.items():
        if file in checksums:
            with _reading(folder / file, checksums[file]) as path:
                tables[name] = pd.read_parquet(path)
    with _reading(folder / NET, checksums[NET]) as path:
        net = decode_net(json.loads(path.read_bytes()))
    with _reading(folder / HEADER):
        findings = tuple(decode_fields(Finding, stored) for stored in header["findings"])
        writer = decode_fields(Writer, header["write_back"], net=net)
        method = decode_fields(METHODS[header["method"]], header["options"])
        power_factor = decode(header["power_factor"])
    with _reading(folder / files[-1], checksums[files[-1]]) as path, np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    if is_format_1:
        draws = _upgrade(tables, arrays, net)
    else:
        with _reading(folder / HEADER):
            draws = Draws(**{name: arrays[name] for name in BY_LINE}, **_open_samples(header["samples"], folder))
    tables["known_buses"] = tables.pop("buses", None)
    return ResultData(**tables, draws=draws, findings=findings, writer=writer, method=method, power_factor=power_factor)


def _write_samples(draws: Draws, folder: Path) -> dict[str, Any]:
    """One feeder at a time. Returns the header's entry."""
    (folder / SAMPLES).parent.mkdir()
    files = []
    for number, block in enumerate(draws.blocks):
        file = SampleFile.of(content := content_of(block), folder / SAMPLES.format(number))
        file.path.write_bytes(content)
        files.append({"size": file.size, "sha256": file.sha256})
    return {"count": draws.count, "parts": draws.parts, "files": files}


def _open_samples(entry: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Only the sizes of the files are checked now. Their content is when they are read."""
    keeper, blocks = Keeper(), []
    for number, stored in enumerate(entry["files"]):
        file = SampleFile((folder / SAMPLES.format(number)).absolute(), stored["size"], stored["sha256"])
        with _reading(file.path) as path:
            if path.stat().st_size != file.size:
                raise ValueError("it has changed since it was saved")
        blocks.append(keeper.keep(file))
    return {"count": entry["count"], "parts": entry["parts"], "blocks": tuple(blocks)}


def _upgrade(tables: dict[str, pd.DataFrame], arrays: dict[str, Any], net: Net) -> Draws:
    """Adds to the `tables` what format 1 lacks, and cuts its samples into feeders."""
    lines, types, ohm = arrays["lines"], arrays["types"], arrays["ohm"]
    if "root_bus" not in tables["lines"]:  # as the first release saved them
        tables["lines"] = tables["lines"].join(line_places(net, find_trees(net)))
    block, _ = pd.factorize(tables["lines"].root_bus.loc[lines])
    feeders = [slice(*ends) for ends in pairwise(np.searchsorted(block, np.arange(block[-1] + 2)))]
    blocks = tuple(Block(lines[own], types[:, own], ohm[:, own]) for own in feeders)
    connection_ohm = arrays.get("connection_ohm", np.zeros(len(lines)))  # the first releases knew none
    count, _, parts = ohm.shape
    return Draws(lines, block, arrays["best_types"], arrays["length_std"], connection_ohm, count, parts, blocks)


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
    if (path / CHECKPOINT).is_dir():
        message = f"The estimate into {path} has not finished. Wait for it, or repeat its command if it was cut off."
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
