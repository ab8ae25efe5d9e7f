"""Writing a run's report and the files beside it, and writing the report again."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from zipfile import BadZipFile

from app.reliability.limit_state import Array
from app.reliability.result import Doubt, Result
from app.report.exports import SAMPLE_FILES, write_samples, write_vtu
from app.report.files import CONVERGENCE, PAGE, RESULT, SCENE, replacing, seed_folder
from app.report.pages import overview_page, run_page
from app.report.part import Part
from app.report.scene import MOST_MODES, Scene, load_scene, stamp_of, store_scene
from app.support.errors import InputError

#: What a stored document raises when it is read as something that it is not.
_MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)
_NO_SCENE = (
    "The pictures of the part, the directions and the samples are missing: {why}. To get them, "
    "repeat its command with --resume and without --no-report, which repeats no sample if this "
    "version still draws the same ones."
)


def write_report(folder: Path, result: Result, scene: Scene) -> Path:
    """Store the scene and its samples, write the ParaView files and the page; return its path."""
    store_scene(folder / SCENE, scene)
    write_samples(folder, scene.samples)
    return _write_run(folder, result, scene)


def write_overview(folder: Path, results: Sequence[Result]) -> Path:
    """Write the page of repeated runs, which leads to those of their pages that exist."""
    pages = {result.seed: seed_folder(folder, int(result.seed)) / PAGE for result in results}
    links = {seed: f"{page.parent.name}/{PAGE}" for seed, page in pages.items() if page.exists()}
    return _write_page(folder, overview_page(results, links))


def rewrite_report(folder: Path | str) -> Path:
    """Write the page of a stored run, or of repeated runs, from the stored files alone.

    Raises:
        InputError: If one of those is missing, damaged or of a later format.
    """
    folder = Path(folder)
    document = _read_document(folder)
    try:
        if "runs" not in document:
            result = Result.from_dict(document)
            return _write_run(folder, result, stored_scene(folder, result))
        results = [Result.from_dict(run) for run in document["runs"]]
        for run in (seed_folder(folder, int(result.seed)) for result in results):
            if (run / SCENE).exists() or (run / PAGE).exists():
                rewrite_report(run)
        return write_overview(folder, results)
    except InputError:
        raise
    except _MALFORMED as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"is not a result that this version can read: {reason}. Update icered if a later "
            "version wrote it, or else repeat the run's command with --resume.",
            file=folder / RESULT,
        ) from error


def _read_document(folder: Path) -> dict:
    path = folder / RESULT
    try:
        document = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(
            f"holds no {RESULT}. Name the folder of a run that has ended, as given by --output.",
            file=folder,
        ) from error
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.", file=path) from error
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"is damaged ({error}). Repeat the run's command with --resume to write it again.",
            file=path,
        ) from error
    return document


def stored_scene(folder: Path, result: Result) -> Scene:
    """The folder's scene if it belongs to the result, and else one that says why it is empty."""
    why = "the run was stored without them"
    if (folder / SCENE).exists():
        scene = load_scene(folder / SCENE)
        if scene.stamp == stamp_of(result):
            return scene
        why = "those in this folder are of an earlier stage of the run"
    return Scene(stamp=stamp_of(result), remarks=(_NO_SCENE.format(why=why),))


def _write_run(folder: Path, result: Result, scene: Scene) -> Path:
    refined = (result.continuum or {}).get("mesh_file")
    stored = [RESULT, *(SAMPLE_FILES if scene.sample_counts else ()), refined]
    files, errors = [name for name in stored if name and (folder / name).exists()], None
    if scene.part:
        errors = _cell_errors(folder, scene.part) if result.continuum else None
        files += _write_paraview(folder, scene.part, scene, errors)
    doubts = list(dict.fromkeys([*result.warnings, *_doubts_of_converge(folder)]))
    return _write_page(folder, run_page(replace(result, warnings=doubts), scene, errors, files))


def _cell_errors(folder: Path, part: Part) -> Array | None:
    """The map of the mesh's error. One that is damaged costs its picture, and not the page."""
    from app.studies.convergence import read_error_map

    with suppress(OSError, EOFError, BadZipFile, *_MALFORMED):
        shares = read_error_map(folder)
        if shares is not None and len(shares) == len(part.cells) and shares.max() > 0:
            return shares
    return None


def _write_paraview(folder: Path, part: Part, scene: Scene, errors: Array | None) -> list[str]:
    """Write the scene's files, remove those of an earlier scene, and return the names."""
    files: dict[str, dict[str, Array]] = {"failure.vtu": {}}
    if failure := scene.failure:
        files["failure.vtu"] = {"share of pf": failure.at_nodes, "share nearby": failure.nearby}
    files |= {f"mode-{number}.vtu": {} for number in range(1, MOST_MODES + 1)}
    files |= {f"mode-{state.mode}.vtu": state.values for state in scene.states}
    files["directions.vtu"] = {
        f"{name} in direction {number}": values
        for number, direction in enumerate(scene.directions, 1)
        for name, values in direction.fields.items()
    }
    files["mesh-error.vtu"] = {} if errors is None else {"share of the error": errors}
    for name, values in files.items():
        if values:
            write_vtu(folder / name, part, values, by_cell=name == "mesh-error.vtu")
        else:
            (folder / name).unlink(missing_ok=True)
    return [name for name, values in files.items() if values]


def _doubts_of_converge(folder: Path) -> list[Doubt]:
    """What a study that went on from the run has found against it."""
    with suppress(OSError, *_MALFORMED):
        study = json.loads((folder / CONVERGENCE).read_bytes())
        return [Doubt(**doubt) for doubt in study["warnings"]]
    return []


def _write_page(folder: Path, page: str) -> Path:
    with replacing(folder / PAGE) as draft:
        draft.write_text(page, encoding="utf-8")
    return folder / PAGE
