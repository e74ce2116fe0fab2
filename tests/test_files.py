import csv
import io
from pathlib import Path

import pandas as pd
import pytest

from epiplan import InputError
from epiplan._files import MANIFEST, check_folder, csv_text, write_file, write_folder


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in files}


def test_a_file_is_utf8_and_leaves_no_draft(tmp_path):
    write_file(tmp_path / "new" / "a.txt", "β\n")
    assert [path.read_bytes() for path in (tmp_path / "new").iterdir()] == ["β\n".encode()]


def test_a_new_result_replaces_the_old_one_and_nothing_else(tmp_path):
    write_folder(tmp_path, {"a.csv": "1", "plans/b.csv": "1", "edited.csv": "1"})
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "edited.csv").write_text("mine")
    assert write_folder(tmp_path, {"a.csv": "2"}) == []
    assert contents(tmp_path) == {"a.csv": "2", "notes.txt": "mine", "edited.csv": "mine"}
    assert not (tmp_path / "plans").exists()


def test_edited_files_in_the_way_are_all_kept(tmp_path):
    for edit in ("first", "second"):
        (tmp_path / "policy.csv").write_text(edit)
        (note,) = write_folder(tmp_path, {"policy.csv": "planned"})
    assert "policy.yours-2.csv" in note
    assert contents(tmp_path) == {
        "policy.csv": "planned",
        "policy.yours.csv": "first",
        "policy.yours-2.csv": "second",
    }


def test_an_input_stays_where_it_is(tmp_path):
    write_folder(tmp_path, {"policy.csv": "planned"})
    (tmp_path / "policy.csv").write_text("edited")
    for run in ("one", "two"):
        write_folder(tmp_path, {"policy.csv": run}, inputs=[tmp_path / "policy.csv"])
    assert contents(tmp_path) == {"policy.csv": "edited", "policy.as-run.csv": "two"}


@pytest.mark.parametrize("failure", [KeyboardInterrupt, PermissionError])
@pytest.mark.parametrize("step", range(7))
def test_a_failure_at_any_step_leaves_the_earlier_result(tmp_path, monkeypatch, failure, step):
    write_folder(tmp_path, {"a": "old", "b": "old", "stale": "old"})
    (tmp_path / "b").write_text("edited")
    before, manifest = contents(tmp_path), (tmp_path / MANIFEST).read_bytes()
    rename, steps = Path.replace, iter(range(100))

    def failing(source, target):
        if next(steps) == step:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises((KeyboardInterrupt, InputError)):
        write_folder(tmp_path, {"a": "new", "b": "new"})
    assert contents(tmp_path) == before
    assert (tmp_path / MANIFEST).read_bytes() == manifest


def test_a_file_is_refused_as_a_folder(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(InputError, match="not a folder"):
        check_folder(tmp_path / "taken" / "below")


def test_formulas_stay_text_and_numbers_stay_numbers():
    labels = pd.Categorical(["=1+1", "@a", None, "-5", "a,b"])
    rows = list(csv.reader(io.StringIO(csv_text(pd.DataFrame({"+x": labels, "value": [-1.5] * 5})))))
    assert [row[0] for row in rows] == ["'+x", "'=1+1", "'@a", "", "-5", "a,b"]
    assert rows[1][1] == "-1.5"
