"""Running gmsh on a script, in a process of its own: to mesh it, or to find points on it."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from app.mesh.data import MAX_CELLS, Group, RawMesh, check_cell_count
from app.mesh.readers.msh import parse_msh
from app.mesh.spec import Array, MeshSpec
from app.mesh.topology import distinct
from app.support.errors import InputError, RunError
from app.support.memory import available_bytes


@dataclass(frozen=True)
class Staged:
    """What was written for gmsh: the user's file for each of ours, the script to run first."""

    originals: dict[Path, Path]
    notes: list[str] = field(default_factory=list)


#: Writes the script for a mesh into an empty folder.
type Stage = Callable[[MeshSpec, Path], Staged]


def mesh_script(stage: Stage, spec: MeshSpec) -> RawMesh:
    """The script's mesh. If it has a geometry, it is refined and curved onto that."""
    job = {"task": "mesh", "order": spec.order, "refine": spec.refine, "limit": MAX_CELLS}
    with _done(stage, spec, job) as (folder, reply):
        raw = parse_msh((folder / "mesh.msh").read_bytes(), reply["curved"])
    warnings = list(dict.fromkeys(reply["warnings"]))[:3]
    raw = replace(raw, notes=reply["notes"] + [f"gmsh warns: {text}" for text in warnings])
    return raw if reply["save_all"] else _only_grouped_cells(raw)


def project(stage: Stage, spec: MeshSpec, wanted: list[tuple[Group, Array]]) -> list[Array]:
    """The nearest points on the script's curves and surfaces with the groups' numbers."""
    listed = [(group.dimension, group.number, points.tolist()) for group, points in wanted]
    with _done(stage, spec, {"task": "project", "points": listed}) as (_, reply):
        return [np.array(points) for points in reply["points"]]


@contextmanager
def _done(stage: Stage, spec: MeshSpec, job: dict[str, Any]) -> Iterator[tuple[Path, Any]]:
    """The folder in which the worker has done the `job`, and its reply."""
    if find_spec("gmsh") is None:
        raise RunError(f"Meshing {spec.file} needs gmsh. Install it with `pip install gmsh`.")
    with tempfile.TemporaryDirectory(prefix="icered-mesh-") as name:
        folder = Path(name)
        staged = stage(spec, folder)
        job |= {"script": str(next(iter(staged.originals))), "size": spec.size, "scale": spec.scale}
        (folder / "job.json").write_text(json.dumps(job))
        reply = _run_worker(folder, spec.file.parent, staged.originals)
        check_cell_count(reply.get("cells", 0))
        if "error" in reply:
            raise InputError(f"gmsh cannot mesh it: {reply['error'].rstrip('.')}.")
        yield folder, reply | {"notes": staged.notes + reply.get("notes", [])}


def _run_worker(folder: Path, home: Path, originals: dict[Path, Path]) -> dict[str, Any]:
    worker = Path(__file__).with_name("gmsh_worker.py")
    # A gmsh that was built with MPI must not take itself for one of our ranks.
    ranks = ("PMI_", "PMIX_", "OMPI_", "HYDRA_")
    environment = {name: text for name, text in os.environ.items() if not name.startswith(ranks)}
    environment["PYTHONPATH"] = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
    log = folder / "log"
    with log.open("wb") as output:
        process = subprocess.Popen(
            [Path(sys.executable).absolute(), "-P", worker, folder],
            cwd=home,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
    try:
        _watch(process)
    finally:
        process.kill()
        process.wait()
    if not (folder / "reply.json").exists():
        raise _no_reply(process.returncode, log.read_text(errors="replace"))
    text = (folder / "reply.json").read_text()
    for copy, original in originals.items():
        text = text.replace(json.dumps(str(copy))[1:-1], json.dumps(str(original))[1:-1])
    return dict(json.loads(text))


def _watch(process: subprocess.Popen[bytes]) -> None:
    """Wait for gmsh, but not until it has taken all memory."""
    import psutil

    limit = min(0.8 * available_bytes(), 1000 * MAX_CELLS)
    while True:
        try:
            process.wait(0.2)
            return
        except subprocess.TimeoutExpired:
            if psutil.Process(process.pid).memory_info().rss > limit:
                raise InputError(
                    f"gmsh was stopped when it had taken {limit / 1e9:.1f} GB of memory. Use "
                    "larger cells, or mesh it yourself and give the .msh file."
                ) from None


def _no_reply(status: int, log: str) -> Exception:
    last = log.strip().rpartition("\n")[2][:300]
    if "import gmsh" in log:
        return RunError(
            f"gmsh cannot be loaded: {last}. `make setup` names the libraries it needs."
        )
    return InputError(
        f"gmsh ended with status {status} before it had a mesh. {last} Open the file in gmsh "
        "to find the cause."
    )


def _only_grouped_cells(raw: RawMesh) -> RawMesh:
    """As gmsh does when it saves: if any cell is in a physical group, keep only those that are."""
    top = max((block.dimension for block in raw.blocks), default=0)
    grouped = [block for group in raw.groups for block in group.blocks if block.dimension == top]
    if not grouped:
        return raw
    blocks = []
    for cell_type in {block.cell_type for block in grouped}:
        own = [block for block in grouped if block.cell_type == cell_type]
        blocks.append(replace(own[0], nodes=distinct(np.concatenate([b.nodes for b in own]))))
    left_out = sum(len(block.nodes) for block in raw.blocks if block.dimension == top)
    left_out -= sum(len(block.nodes) for block in blocks)
    note = (
        f"{left_out} cell(s) are in no physical group and are left out, as gmsh does when it "
        "saves. `Mesh.SaveAll = 1;` keeps them."
    )
    return replace(raw, blocks=blocks, notes=raw.notes + [note] * (left_out > 0))
