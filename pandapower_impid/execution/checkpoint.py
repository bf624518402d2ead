"""The finished feeders of a run, kept so that the run can resume."""

import hashlib
import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout

from .. import __version__
from ..adapters.study import Study
from ..core.estimate import Estimate
from ..core.solve import Method, Outcome
from ..findings import Finding, refusal
from ..output import STAGE, whole_file, writing
from ..storage.codec import decode_fields, encode_fields
from ..storage.nets import encode_net

INPUTS = "inputs.json"
FEEDERS = "feeder-*.npz"
LOCK = ".impid-lock"


class Checkpoint:
    """A folder with a file for each finished feeder. Within `with`, no other run can use it.

    The lock is the operating system's, so it ends with the process. With `restart`, what the folder holds is discarded.
    """

    def __init__(self, folder: Path, restart: bool = False) -> None:
        self.folder, self._restart = folder.expanduser().absolute(), restart
        self._lock = FileLock(self.folder / LOCK, blocking=False)
        self._loaded: set[int] = set()
        self._digest = ""

    def __enter__(self) -> Self:
        if not self._restart:
            self._earlier_inputs()  # so that not even the lock goes into somebody else's folder
        with writing(self.folder):
            try:
                self._lock.acquire()
            except Timeout:
                message = f"Another run is using {self.folder}. Wait until it ends, stop it, or name another folder."
                raise refusal("folder_in_use", message) from None
        self._delete("*" if self._restart else f"{STAGE}*")
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    @property
    def finished(self) -> int:
        return sum(1 for _ in self.folder.glob(FEEDERS))

    def bind(self, study: Study, method: Method, seed: int, device: str, repair: bool) -> None:
        """Refuses if the finished feeders are those of other inputs."""
        inputs = _fingerprints(study, method, seed, device, repair)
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
        self._digest = _sha256(inputs)

    def remove(self) -> None:
        """The lock's file goes last, since from then on another run may move in."""
        self._delete("*")
        with suppress(OSError):
            (self.folder / LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            self.folder.rmdir()

    def load(self, root_bus: int) -> Outcome | None:
        """None if the feeder is not finished, or if its file is damaged or of other inputs."""
        try:
            with self._path(root_bus).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            rest = json.loads(arrays.pop("rest").tobytes())
            estimate = decode_fields(Estimate, rest["estimate"], findings=_findings(rest["of_estimate"]), **arrays)
            outcome = decode_fields(Outcome, rest["outcome"], findings=_findings(rest["of_outcome"]), estimate=estimate)
        except (OSError, ValueError, KeyError, TypeError, EOFError, BadZipFile):
            return None
        if rest.get("inputs") != self._digest:
            return None
        self._loaded.add(root_bus)
        return outcome

    def save(self, root_bus: int, outcome: Outcome) -> None:
        """A feeder that failed is not kept, so it gets another try."""
        if (estimate := outcome.estimate) is None or root_bus in self._loaded:
            return
        arrays: dict[str, Any] = {name: v for name, v in vars(estimate).items() if isinstance(v, np.ndarray)}
        rest = {
            "inputs": self._digest,
            "estimate": encode_fields(estimate, "findings", *arrays),
            "outcome": encode_fields(outcome, "findings", "estimate"),
            "of_estimate": [encode_fields(finding) for finding in estimate.findings],
            "of_outcome": [encode_fields(finding) for finding in outcome.findings],
        }
        with whole_file(self._path(root_bus), overwrite=True) as path:
            np.savez(path, rest=np.frombuffer(json.dumps(rest).encode(), np.uint8), **arrays)

    def _path(self, root_bus: int) -> Path:
        return self.folder / FEEDERS.replace("*", str(root_bus))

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


def _findings(stored: list[dict[str, Any]]) -> tuple[Finding, ...]:
    return tuple(decode_fields(Finding, fields) for fields in stored)


def _fingerprints(study: Study, method: Method, seed: int, device: str, repair: bool) -> dict[str, str]:
    """By the name that the user knows it under, a digest of each thing that an outcome depends on."""
    net = {name: entry for name, entry in study.net.items() if not name.startswith(("_", "res_"))}
    net |= {"converged": None, "OPF_converged": None}  # a power flow in between changes no input
    candidates = [sorted(map(str, study.catalogue.candidates[line])) for line in study.net.line.index]
    inputs = {
        "net": encode_net(net),
        "readings": study.readings.fingerprint(),
        "library": [candidates, sorted(study.catalogue.pinned)],
        **encode_fields(study.assumptions, "library"),
        "method": [type(method).__name__, encode_fields(method)],
        "seed": seed,
        "device": device,
        "repair": repair,
        "version of pandapower_impid": __version__,
    }
    return {name: _sha256(value) for name, value in inputs.items()}


def _sha256(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
