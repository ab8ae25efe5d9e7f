"""The stored form of a scene: one ``.npz`` with a JSON header that refers to its arrays."""

import json
import zipfile
import zlib
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from app.report.files import replacing
from app.report.marks import Mark
from app.report.part import Part
from app.report.scene import Direction, Scene, State
from app.support.errors import InputError

FORMAT = 1
#: The key under which the header names an array. No name of a user's can hold a space.
_ARRAY = "stored as"


def store_scene(path: Path, scene: Scene) -> None:
    """Write all of the scene but its samples."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if is_dataclass(value):
            return vars(value)
        if isinstance(value, np.generic):
            return value.item()
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {_ARRAY: name}

    header = json.dumps(replace(scene, samples=None), default=encode).encode()
    with replacing(path) as draft:
        np.savez_compressed(draft, format=FORMAT, header=np.frombuffer(header, np.uint8), **arrays)


def load_scene(path: Path) -> Scene:
    """Read a stored scene. Nothing in the file is run or unpickled.

    Raises:
        InputError: If the file is damaged, or of a later format.
    """
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            found = int(arrays["format"])
            if found == FORMAT:
                header = json.loads(
                    arrays["header"].tobytes(),
                    object_hook=lambda item: arrays[item[_ARRAY]] if _ARRAY in item else item,
                )
                return _from_header(header)
    except (
        OSError,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(
            f"is damaged ({error}). Remove it to get a page without pictures, or make it again: "
            "repeat the run's command with --resume, which repeats no sample.",
            file=path,
        ) from error
    raise InputError(
        f"has format {found}, and this version reads format {FORMAT}. Update icered.", file=path
    )


def _from_header(header: dict[str, Any]) -> Scene:
    nested: dict[str, Any] = {
        "part": header["part"] and Part(**header["part"]),
        "marks": tuple(Mark(**mark) for mark in header["marks"]),
        "states": tuple(State(**state) for state in header["states"]),
        "directions": tuple(Direction(**direction) for direction in header["directions"]),
    }
    return Scene(**(header | nested))
