"""Where a run's finished feeders go: the samples into one file, and for a checkpoint all else into another."""

import hashlib
import json
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

from ..core.arrays import Complexes
from ..findings import Finding, ImpidError
from ..results.share import Share
from ..results.storage.codec import decode_fields, encode_fields
from ..results.storage.samples import SampleFile, content_of

SAMPLES, TABLES = "feeder-{}.npz", "feeder-{}.json"


@dataclass(frozen=True)
class Outlet:
    """Files pass through `stage`, which exists only while the run lasts, and under a name that no other run has.

    So a worker can write only if it sees the very folder that the run does, and not once the run has ended.
    """

    folder: Path
    stage: Path
    inputs: str | None = None  # a checkpoint's digest of them

    def write(self, share: Share, source: Complexes) -> Share:
        """The share with its samples on disk. Raises `OSError` if the folder cannot be reached or written."""
        assert share.samples is not None
        content = content_of(share.samples)
        file = SampleFile.of(content, self.folder / SAMPLES.format(share.root_bus))
        if self.inputs:
            stored = {
                "share": encode_fields(share, "findings", "samples"),
                "findings": [encode_fields(finding) for finding in share.findings],
                "samples": [file.size, file.sha256],
            }
            body = json.dumps(stored).encode()
            self._put(TABLES.format(share.root_bus), b'["%s", %s]' % (self._seal(body, source), body))
        self._put(file.path.name, content)
        return replace(share, samples=file)

    def read(self, root_bus: int, source: Complexes) -> Share | None:
        """None if the feeder is not finished, or if its files are damaged or of other inputs."""
        try:
            seal, _, body = (self.folder / TABLES.format(root_bus)).read_bytes()[2:-1].partition(b'", ')
            if seal != self._seal(body, source):
                return None
            stored = json.loads(body)
            file = SampleFile(self.folder / SAMPLES.format(root_bus), *stored["samples"])
            file.content()
        except (OSError, ImpidError):
            return None
        findings = tuple(decode_fields(Finding, fields) for fields in stored["findings"])
        return decode_fields(Share, stored["share"], findings=findings, samples=file)

    def _seal(self, body: bytes, source: Complexes) -> bytes:
        """A digest of the content and its inputs. `source` is one, since it follows the estimate of the grid above."""
        return hashlib.sha256(f"{self.inputs} {source.tolist()}".encode() + body).hexdigest().encode()

    def _put(self, name: str, content: bytes) -> None:
        staged = self.stage / uuid.uuid4().hex  # Dask may run a task twice at once
        try:
            staged.write_bytes(content)
            staged.replace(self.folder / name)
        finally:
            staged.unlink(missing_ok=True)
