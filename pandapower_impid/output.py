"""Files and folders that appear whole or not at all, and tables that a spreadsheet opens safely."""

import json
import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from .findings import listing, refusal

MANIFEST = ".impid-files.json"  # the files of a folder that we wrote, and so the only ones that we may replace
STAGE = ".impid-partial-"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
HOW_TO_REPLACE = "Choose another path, or replace it with overwrite=True."


@contextmanager
def whole_file(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """Gives a path of the same name to write to. The file moves to `path` if the block ends well."""
    path = path.expanduser()
    with writing(path):
        _check_file(path, overwrite)
        with _stage(path.parent) as stage:
            yield stage / path.name
            _check_file(path, overwrite)
            (stage / path.name).replace(path)


@contextmanager
def whole_folder(folder: Path, overwrite: bool = False, scratch: Path | None = None) -> Iterator[Path]:
    """Gives an empty folder to write to. Its files move to `folder` if the block ends well.

    With `overwrite` they replace the files that we wrote there before. Anybody else's files stay. Until then
    they lie in `scratch`, if that is given, which must be within `folder`.
    """
    folder = folder.expanduser()
    with writing(folder):
        check_folder(folder, overwrite)
        with _stage(scratch or (folder if folder.is_dir() else folder.parent)) as stage:
            new = stage / "new"
            new.mkdir()
            yield new
            (new / MANIFEST).write_text(json.dumps(sorted(_files(new))), "utf-8")
            check_folder(folder, overwrite)
            if folder.is_dir():
                _exchange(folder, new, stage / "old")
            else:
                new.rename(folder)


class Scratch:
    """A new folder that is deleted with this object. A copy of the object, or a fork of the process, deletes nothing.

    Without a `parent` it lies among the system's temporary files, where only this user can open it.
    """

    def __init__(self, parent: Path | None = None) -> None:
        self.path = (parent or Path(tempfile.gettempdir())) / f"{STAGE}{uuid.uuid4().hex[:12]}"
        with writing(self.path.parent):
            self.path.mkdir(0o777 if parent else 0o700)
        weakref.finalize(self, _delete, self.path, os.getpid())


def _delete(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse now what `whole_folder` would refuse later, so that no work is done in vain."""
    with writing(folder):
        if not folder.exists():
            return
        if not folder.is_dir():
            raise refusal("output_exists", f"{folder} is a file. Name a new or an empty folder.")
        if all(entry.name.startswith(".") for entry in folder.iterdir()):
            return
    if not _ours(folder):
        message = f"{folder} holds files that impid did not write, and is left alone. Name a new or an empty folder."
        raise refusal("output_exists", message)
    if not overwrite:
        raise refusal("output_exists", f"{folder} holds earlier results. {HOW_TO_REPLACE}")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """With the index. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def as_text(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value

    # Excel reads UTF-8 only after a byte-order mark
    flat = table.reset_index().astype(object).map(as_text).rename(columns=as_text)
    flat.to_csv(path, index=False, encoding="utf-8-sig", lineterminator="\r\n")


def write_xlsx(sheets: Mapping[str, pd.DataFrame], path: Path) -> None:
    """A sheet for each table, with its index. Text is stored as text, whatever it begins with."""
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    for title, table in sheets.items():
        flat, sheet = table.reset_index(), book.create_sheet(title)
        sheet.freeze_panes = "B2"
        sheet.auto_filter.ref = f"A1:{get_column_letter(flat.shape[1])}{len(flat) + 1}"
        for at, (name, column) in enumerate(flat.items(), 1):
            longest = max(len(text) for text in (f"{name}  ", *column) if isinstance(text, str))
            sheet.column_dimensions[get_column_letter(at)].width = min(max(longest + 2, 12), 80)
        for row in (flat.columns, *flat.astype(object).where(flat.notna(), None).to_numpy()):
            sheet.append([_text_cell(sheet, value) if isinstance(value, str) else value for value in row])
    book.save(path)


def _text_cell(sheet: Any, text: str) -> Any:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", text))
    cell.data_type = "s"
    if text.startswith(FORMULA_STARTS):
        cell.quotePrefix = True  # so that it stays text when the cell is edited
    return cell


def _check_file(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise refusal("output_exists", f"{path} is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise refusal("output_exists", f"{path} exists. {HOW_TO_REPLACE}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = (
            f"{path} cannot be written: {error.strerror or error}. Check the path, its permissions and the free "
            "space, and close programs that have it open."
        )
        raise refusal("cannot_write", message) from error


@contextmanager
def _stage(parent: Path) -> Iterator[Path]:
    """A scratch folder on the same file system as the target, so that moving is renaming."""
    stage = parent / f"{STAGE}{uuid.uuid4().hex[:12]}"
    stage.mkdir(parents=True)
    try:
        yield stage
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _files(folder: Path) -> set[str]:
    return {Path(at, name).relative_to(folder).as_posix() for at, _, names in os.walk(folder) for name in names}


def _ours(folder: Path) -> set[str]:
    """Only names that are really in the folder count, so a manifest cannot point outside it."""
    try:
        return _files(folder) & {MANIFEST, *json.loads((folder / MANIFEST).read_text("utf-8"))}
    except (OSError, ValueError, TypeError):
        return set()


def _exchange(folder: Path, new: Path, old: Path) -> None:
    """Swap our files in `folder` for those in `new`, or else put all back.

    The folder itself stays, since it may be a mount point, a link or somebody's working directory.
    """
    ours, fresh = _ours(folder), _files(new)
    if taken := sorted(name for name in fresh - ours - {MANIFEST} if (folder / name).exists()):
        message = f"impid did not write the {listing('file', taken)} in {folder}. Move it, or name another folder."
        raise refusal("output_exists", message)
    # The manifest leaves last and arrives first: whatever a power cut leaves behind is still known to be ours
    moves = [(folder / name, old / name) for name in sorted(ours, key=MANIFEST.__eq__)]
    moves += [(new / name, folder / name) for name in sorted(fresh, key=MANIFEST.__ne__)]
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            done.append((source, source.replace(target)))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise
    for emptied in sorted({parent for name in ours for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / emptied).rmdir()
