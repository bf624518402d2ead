"""The folder that keeps the finished feeders of a run: its lock, and the inputs that it belongs to."""

import hashlib
import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from filelock import FileLock, Timeout

from .. import __version__
from ..adapters.study import Study
from ..findings import refusal
from ..output import STAGE, whole_file, writing
from ..results.storage.codec import encode, encode_fields
from ..results.storage.results import CHECKPOINT
from .batch import Settings
from .outlet import SAMPLES

INPUTS = "inputs.json"
LOCK = ".impid-lock"


class Checkpoint:
    """A folder with the files of each finished feeder. Within `with`, no other run can use it.

    The lock is the operating system's, so it ends with the process. With `restart`, what the folder holds is discarded.
    """

    def __init__(self, folder: Path, restart: bool = False) -> None:
        self.folder, self._restart = folder.expanduser().absolute(), restart
        self._lock = FileLock(self.folder / LOCK, blocking=False)

    def __enter__(self) -> Self:
        if not self._restart:
            self._earlier_inputs()  # so that not even the lock goes into somebody else's folder
        with writing(self.folder):
            try:
                self._lock.acquire()
            except Timeout:
                named = self.folder.parent if self.folder.name == CHECKPOINT else self.folder
                message = f"Another run is using {named}. Wait until it ends, stop it, or name another folder."
                raise refusal("folder_in_use", message) from None
        self._delete("*" if self._restart else f"{STAGE}*")
        return self

    def __exit__(self, *_: object) -> None:
        if self._lock.is_locked:
            self._delete(f"{STAGE}*")
        self._lock.release()

    @property
    def finished(self) -> int:
        return sum(1 for _ in self.folder.glob(SAMPLES.format("*")))

    def bind(self, study: Study, settings: Settings) -> str:
        """The digest of the inputs. Refuses if the finished feeders are those of others."""
        inputs = _fingerprints(study, settings)
        earlier = self._earlier_inputs()
        changed = [name for name, value in inputs.items() if earlier.get(name) != value]
        if changed and self.finished:
            message = (
                f"{self.folder} holds feeders of a run that differs from this one in: {', '.join(changed)}. Repeat "
                "that run's inputs to resume it. To start anew, delete that folder (--restart on the command line)."
            )
            raise refusal("inputs_changed", message)
        if changed:
            with whole_file(self.folder / INPUTS, overwrite=True) as path:
                path.write_text(json.dumps({"checkpoint": inputs}, indent=1), "utf-8")
        return _sha256(inputs)

    def remove(self) -> None:
        """The lock's file goes last, since from then on another run may move in."""
        self._delete("*")
        with suppress(OSError):
            (self.folder / LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            self.folder.rmdir()

    def _delete(self, pattern: str) -> None:
        for path in sorted(self.folder.glob(pattern), key=lambda path: path.name == INPUTS):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            elif path.name != LOCK:
                with suppress(OSError):
                    path.unlink()

    def _earlier_inputs(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return dict(json.loads((self.folder / INPUTS).read_bytes())["checkpoint"])
        if self.folder.is_dir() and any(not entry.name.startswith((STAGE, LOCK)) for entry in self.folder.iterdir()):
            message = f"{self.folder} is not a checkpoint, or a damaged one. Name a new or an empty folder."
            raise refusal("output_exists", message)
        return {}


def _fingerprints(study: Study, settings: Settings) -> dict[str, str]:
    """By the name that the user knows it under, a digest of each thing that an outcome depends on."""
    net = {name: entry for name, entry in study.net.items() if not name.startswith(("_", "res_"))}
    net |= {"converged": None, "OPF_converged": None}  # a power flow in between changes no input
    choices: dict[tuple[str, ...], int] = {}  # most lines share theirs
    chosen = [choices.setdefault(study.catalogue.candidates[line], len(choices)) for line in study.line_data.row]
    inputs = {
        "net": {name: _of_entry(entry) for name, entry in net.items()},
        "readings": study.readings.fingerprint(),
        "library": [[sorted(map(str, names)) for names in choices], chosen, sorted(study.catalogue.pinned)],
        **encode_fields(study.assumptions, "library"),
        "method": [type(settings.method).__name__, encode_fields(settings.method)],
        **encode_fields(settings, "method"),
        "version of pandapower_impid": __version__,
    }
    return {name: _sha256(value) for name, value in inputs.items()}


def _of_entry(entry: Any) -> Any:
    """A table's numbers count by their bytes, which is many times faster than by their digits."""
    if not isinstance(entry, pd.DataFrame):
        return encode(entry)
    if entry.empty:
        return list(map(str, entry.columns))
    return [encode(entry.index), *([str(name), _of_column(column)] for name, column in entry.items())]


def _of_column(column: pd.Series) -> Any:
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "fiub":
        return encode(column.reset_index(drop=True))
    values = column.to_numpy()
    if column.dtype.kind == "f":
        values = np.where(np.isnan(values), np.nan, values)  # NaN has many bit patterns
    return [str(values.dtype), hashlib.sha256(values.tobytes()).hexdigest()]


def _sha256(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
