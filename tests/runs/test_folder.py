"""Who may write to a run's folder, and what is left in it."""

import errno
import json

import pytest

from app.runs.folder import Manifest, new_run_folder, open_run_folder
from app.support.errors import InputError

MANIFEST = Manifest({"seed": 1}, {}, None, 2, repeated=False)


def store(path, probability=0.1):
    with open_run_folder(path, resume=True) as folder:
        folder.begin(MANIFEST)
        folder.store({"failure_probability": probability})


def test_default_folders_differ_within_a_second():
    folders = {new_run_folder("plate") for _ in range(20)}
    assert len(folders) == 20 and {folder.parent.name for folder in folders} == {"results"}


def test_a_stored_run_is_found_again(tmp_path):
    store(tmp_path / "a" / "b")
    with open_run_folder(tmp_path / "a" / "b", resume=True) as folder:
        assert folder.stored == MANIFEST


@pytest.mark.parametrize(
    "name", ["result.json", "run.json", "report.html", "samples.csv", "journal"]
)
@pytest.mark.parametrize("resume", [False, True])
def test_a_users_file_is_never_overwritten(tmp_path, name, resume):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=name), open_run_folder(tmp_path, resume=resume):
        pass
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_run_that_fails_at_once_leaves_the_folder_as_it_was(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "new"):
        with pytest.raises(ZeroDivisionError), open_run_folder(path, resume=False) as folder:
            folder.begin(MANIFEST)
            raise ZeroDivisionError
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be used as a folder"):
        store(tmp_path / "file")


def test_one_process_cannot_open_a_folder_twice(tmp_path):
    with open_run_folder(tmp_path, resume=False), pytest.raises(InputError, match="in use"):
        store(tmp_path)


def test_a_file_system_without_locks_is_usable(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.lockf", no_locks)
    with open_run_folder(tmp_path, resume=False) as folder:
        assert not folder.locked


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(InputError, match="format 3"):
        store(tmp_path)


def test_a_report_stays_only_as_long_as_its_answer(tmp_path):
    store(tmp_path)
    for name in ("report.html", "mode-1.vtu", "mine.vtu"):
        (tmp_path / name).touch()
    store(tmp_path)
    assert (tmp_path / "report.html").exists()
    store(tmp_path, probability=0.2)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"run.json", "result.json", "mine.vtu"}
