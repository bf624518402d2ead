import csv
import json
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from nets import codes

from pandapower_impid import ImpidError
from pandapower_impid.output import MANIFEST, whole_file, whole_folder, write_csv, write_xlsx

NAMES = ["=1+1", "+49", "-L7", "@home", "Süd 3"]


def write(folder, files, overwrite=False):
    with whole_folder(folder, overwrite) as stage:
        for name, text in files.items():
            (stage / name).parent.mkdir(exist_ok=True)
            (stage / name).write_text(text)


def content(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): path.read_text() for path in files}


@pytest.mark.parametrize("whole", [whole_file, whole_folder])
def test_an_interrupted_write_leaves_nothing(tmp_path, whole):
    with pytest.raises(KeyboardInterrupt), whole(tmp_path / "out") as stage:
        (stage / "a" if stage.is_dir() else stage).write_text("half")
        assert not (tmp_path / "out").exists()
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(ImpidError, match="output_exists"), whole_file(path):
        pass
    with whole_file(path, overwrite=True) as stage:
        stage.write_text("new")
        assert path.read_text() == "old"
    assert content(tmp_path) == {"a.txt": "new"}


def test_overwriting_replaces_our_files_and_keeps_the_users(tmp_path):
    write(tmp_path, {"a": "old", "stale/b": "old", "nets/c": "old"})
    (tmp_path / "nets/mine").write_text("notes")
    with pytest.raises(ImpidError, match="earlier results"):
        write(tmp_path, {"a": "new"})
    with pytest.raises(ImpidError, match="did not write the file nets/mine"):
        write(tmp_path, {"a": "new", "nets/mine": "new"}, overwrite=True)
    write(tmp_path, {"a": "new"}, overwrite=True)
    assert content(tmp_path) == {"a": "new", "nets/mine": "notes"}
    assert not (tmp_path / "stale").exists()


def test_a_foreign_folder_is_left_alone_even_with_overwrite(tmp_path):
    (tmp_path / "thesis.tex").write_text("years")
    with pytest.raises(ImpidError, match="output_exists"):
        write(tmp_path, {"a": "new"}, overwrite=True)
    assert content(tmp_path) == {"thesis.tex": "years"}


def test_a_manifest_reaches_nothing_outside_its_folder(tmp_path):
    (tmp_path / "beside").write_text("mine")
    write(tmp_path / "out", {"a": "old"})
    (tmp_path / "out" / MANIFEST).write_text(json.dumps(["a", "../beside"]))
    write(tmp_path / "out", {"b": "new"}, overwrite=True)
    assert content(tmp_path) == {"beside": "mine", "out/b": "new"}


def test_a_locked_file_keeps_all_earlier_results(tmp_path, monkeypatch):
    write(tmp_path, {"a": "old", "b": "old"})
    replace = Path.replace

    def locked(source, target):
        if source == tmp_path / "b":
            raise PermissionError(13, "open in a spreadsheet")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.raises(ImpidError) as caught:
        write(tmp_path, {"a": "new", "b": "new"}, overwrite=True)
    assert codes(caught.value) == {"cannot_write"}
    assert content(tmp_path) == {"a": "old", "b": "old"}


def test_names_stay_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"=name": NAMES, "x": [-1.5, None, 0, 1, 2]}, pd.Index(NAMES, name="id"))
    write_csv(table, tmp_path / "t.csv")
    write_xlsx({"lines": table}, tmp_path / "t.xlsx")

    rows = list(csv.reader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines()))
    assert rows[:3] == [["id", "'=name", "x"], ["'=1+1", "'=1+1", "-1.5"], ["'+49", "'+49", ""]]
    assert [row[1] for row in rows[3:]] == ["'-L7", "'@home", "Süd 3"]
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx")["lines"]
    assert [(cell.value, cell.data_type) for cell in sheet["B"]] == [(name, "s") for name in ["=name", *NAMES]]
    assert [cell.value for cell in sheet["C"]] == ["x", -1.5, None, 0, 1, 2]
