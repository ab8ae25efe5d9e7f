"""Problem files for the tests: a sample of the format, and a way to write small ones."""

import shutil
from pathlib import Path

import pytest

from app.problem import load_problem
from app.support.errors import InputError

SAMPLES = Path(__file__).parent / "samples"
#: A plane-stress block that uses nearly every key of format 1.
BLOCK = SAMPLES / "format-1.toml"
#: One-dimensional heat flow with closed forms, and the keys that the block lacks.
BAR = SAMPLES / "format-1-heat.toml"
STANDARD = '{ distribution = "normal", mean = 0, std = 1 }'


def write(folder, contents):
    """A problem file of this text or these bytes, beside the samples' meshes."""
    for mesh in SAMPLES.glob("*.geo"):
        shutil.copy(mesh, folder)
    path = folder / "problem.toml"
    path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return path


def edited(folder, old, new, sample=BLOCK):
    """A sample with one passage replaced."""
    text = sample.read_text(encoding="utf-8")
    assert text.count(old) == 1
    return write(folder, text.replace(old, new))


def refusal(path, *overrides, build=False):
    """The error that a problem gives."""
    with pytest.raises(InputError) as raised:
        problem = load_problem(path, overrides)
        if build:
            problem.build()
    return raised.value
