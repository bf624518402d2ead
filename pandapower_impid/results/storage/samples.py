"""The samples of one feeder as a file, which is read when they are needed."""

import hashlib
import io
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...findings import ImpidError, refusal
from ...output import Scratch
from ..draws import Block, Readable

MOST_COPIED = 256 * 2**20  # bytes, or the samples of some 15,000 lines; temporary files may lie in memory


@dataclass(frozen=True)
class SampleFile:
    path: Path
    size: int
    sha256: str
    scratch: Scratch | None = None  # the file's folder, if that is to last only as long as the samples are in use

    @classmethod
    def of(cls, content: bytes, path: Path) -> "SampleFile":
        return cls(path, len(content), hashlib.sha256(content).hexdigest())

    def content(self) -> bytes:
        try:
            content = self.path.read_bytes()
        except OSError as error:
            raise self._lost(error.strerror) from error
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise self._lost("it has changed since it was written")
        return content

    def read(self) -> Block:
        with np.load(io.BytesIO(self.content()), allow_pickle=False) as arrays:
            return Block(arrays["lines"], arrays["types"], arrays["ohm"])

    def _lost(self, cause: str | None) -> ImpidError:
        message = (
            f"The samples in {self.path} cannot be read: {cause}. A result reads its samples when it needs them. Its "
            "tables, audit, best and calibrated net need none. Restore the folder, or estimate again."
        )
        return refusal("damaged_result", message)


def content_of(samples: Readable) -> bytes:
    """Not compressed, since random numbers hardly shrink."""
    if isinstance(samples, SampleFile):
        return samples.content()
    np.savez(buffer := io.BytesIO(), **vars(samples.read()))
    return buffer.getvalue()


class Keeper:
    """Gives a result its own hold on files in a folder that the user may delete or overwrite."""

    def __init__(self) -> None:
        self._scratch: Scratch | None = None
        self._copied = 0

    def keep(self, file: SampleFile) -> SampleFile:
        """A hard link among the temporary files, or else a copy, or else the file where it is."""
        with suppress(OSError, ImpidError):
            self._scratch = self._scratch or Scratch()
            own = self._scratch.path / file.path.name
            try:
                os.link(file.path, own)
            except OSError:  # as on another file system
                self._copied += file.size
                if self._copied > MOST_COPIED:
                    return file
                shutil.copyfile(file.path, own)
            return replace(file, path=own, scratch=self._scratch)
        return file
