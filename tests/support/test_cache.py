import errno
import os

import numpy as np
import pytest

from app.support.cache import cached_arrays, digest

SLOW_ENTRY = """
import pathlib, time, numpy as np
from app.support.cache import cached_arrays
def compute():
    with open("computed", "a") as log:
        log.write("x")
    time.sleep(0.3)
    return {"a": np.arange(5.0)}
assert cached_arrays("kind", "entry", compute)["a"].sum() == 10
"""

NO_FLOCK = """
import fcntl
def flock(file, operation, real=fcntl.flock):
    if "/lockless/" in file.name:
        raise OSError({code}, "no locks here")
    real(file, operation)
fcntl.flock = flock
"""


@pytest.fixture
def entry(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    computed = []

    def compute():
        computed.append(1)
        return {"first one": np.arange(6.0).reshape(2, 3), "empty": np.zeros((0, 2), dtype=int)}

    def fetch():
        arrays = cached_arrays("kind", "entry", compute)
        assert arrays["first one"].tolist() == [[0, 1, 2], [3, 4, 5]]
        assert arrays["empty"].shape == (0, 2)
        return len(computed)

    return fetch


def test_an_entry_is_computed_once(entry):
    assert [entry(), entry()] == [1, 1]


@pytest.mark.parametrize("name", ["0.npy", "contents"])
@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:-8] + b"12345678"], ids=range(3)
)
def test_a_damaged_entry_is_computed_again(entry, tmp_path, name, damage):
    entry()
    file = tmp_path / "icered/kind/entry" / name
    file.write_bytes(damage(file.read_bytes()))
    assert [entry(), entry()] == [2, 2]


def test_a_killed_writer_leaves_nothing_in_the_way(entry, tmp_path):
    draft = tmp_path / "icered/kind/entry.draft"
    draft.mkdir(parents=True)
    (draft / "0.npy").write_bytes(b"half")
    (draft.parent / "entry.lock").touch()
    os.utime(draft, (0, 0))
    assert [entry(), entry()] == [1, 1]
    assert not list(draft.parent.glob("*.draft"))


def test_ranks_that_ask_at_once_compute_once(python, tmp_path):
    done = python("-c", SLOW_ENTRY, ranks=3, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "computed").read_text() == "x"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_ranks_compute_once_on_a_file_system_without_flock(python, tmp_path, code):
    env = {"XDG_CACHE_HOME": str(tmp_path / "lockless"), "TMPDIR": str(tmp_path)}
    done = python("-c", NO_FLOCK.format(code=code) + SLOW_ENTRY, ranks=2, env=env)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "computed").read_text() == "x"


def test_hosts_that_share_no_lock_agree_on_the_first_entry(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("fcntl.flock", lambda *_: None)
    first = {}

    def overtaken():
        first.update(cached_arrays("kind", "entry", lambda: {"a": np.ones(3)}))
        return {"a": -np.ones(3)}

    second = cached_arrays("kind", "entry", overtaken)
    assert first["a"].tolist() == second["a"].tolist() == [1, 1, 1]
    assert not list(tmp_path.glob("**/*.draft"))


def test_an_unusable_cache_folder_falls_back_to_a_temporary_one(python, tmp_path):
    (tmp_path / "file").touch()
    env = {"XDG_CACHE_HOME": str(tmp_path / "file"), "TMPDIR": str(tmp_path)}
    assert [python("-c", SLOW_ENTRY, env=env).returncode for _ in range(2)] == [0, 0]
    assert (tmp_path / "computed").read_text() == "x"


def test_a_digest_tells_shapes_types_and_boundaries_apart():
    zeros = np.zeros(4)
    parts = [(zeros,), (zeros.reshape(2, 2),), (zeros.astype(int),), (b"ab", b"c"), (b"a", b"bc")]
    assert len({digest(*part) for part in parts}) == len(parts)
