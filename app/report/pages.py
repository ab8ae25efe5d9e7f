"""Putting the page of one run, or of repeated runs, together."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean, stdev

from app.reliability.limit_state import Array
from app.reliability.result import Doubt, Result
from app.reliability.stages import method_title
from app.report import part_sections, run_sections
from app.report.answer import (
    Answer,
    answer_of,
    beside_of,
    in_brief,
    in_words,
    interval_text,
)
from app.report.blocks import Block, Cell, Section, Text, number, picture, render_page, table
from app.report.charts import draw_repeats
from app.report.command import repeat_command
from app.report.scene import Scene
from app.support.text import counted

_MOST_RUNS = 200


def run_page(result: Result, scene: Scene, errors: Array | None, files: Sequence[str]) -> str:
    """The page of one run.

    Args:
        result: With all the warnings that are known.
        scene: What the pictures are drawn from.
        errors: Each cell's share of the mesh's error, if that was checked.
        files: The names of those that lie beside the page.
    """
    viewer = part_sections.Viewer(scene, scene.part) if scene.part else None
    mesh_error = list(run_sections.continuum_blocks(result))
    if viewer and errors is not None and result.continuum:
        mesh_error.insert(0, part_sections.error_picture(viewer, errors, result.continuum["place"]))
    sections = {
        "The model": [
            *(part_sections.mesh_blocks(viewer) if viewer else ()),
            *run_sections.physics_blocks(result),
            *run_sections.input_blocks(result, scene.fields),
        ],
        "Where it fails": [
            *(part_sections.failure_pictures(viewer, result) if viewer else ()),
            *run_sections.hot_spot_blocks(result),
        ],
        "Mesh and terms": mesh_error,
        "Likeliest failure": [
            *run_sections.mode_blocks(result),
            *(part_sections.state_blocks(viewer, result) if viewer else ()),
        ],
        "Leading directions": list(part_sections.direction_blocks(scene, viewer, result)),
        "Importance and sensitivities": list(run_sections.importance_blocks(result)),
        "Threshold curve": list(run_sections.threshold_blocks(result)),
        "Convergence": list(run_sections.convergence_blocks(result)),
        "Repeat this run": [*_repeat_blocks(result, 1), *_file_blocks(scene, files)],
    }
    remarks = list(scene.remarks)
    if not result.modes and not result.importance:
        remarks.append("The run has no failure state, so the page cannot show why it fails.")
    return _page(result, answer_of(result), sections, remarks)


def overview_page(results: Sequence[Result], links: Mapping[int, str]) -> str:
    """The page of repeated runs. `links` has the address of each seed's own page, if it has one."""
    ended = [run for run in results if run.status != "interrupted"]
    estimates = [run.failure_probability for run in ended if run.failure_probability is not None]
    mean = fmean(estimates) if estimates else None
    blocks: list[Block] = []
    if mean:
        caption = "About 19 of 20 intervals should hold the true value, which the mean stands for."
        alt = "Each run's estimate and interval, beside their mean"
        blocks.append(picture(draw_repeats, results, mean, alt=alt, caption=caption))
    rows = [
        (
            Cell(str(run.seed), link=links.get(run.seed)),
            Cell(number(run.failure_probability, 3), "number"),
            Cell(interval_text(run.interval), "number"),
            run.calls.total,
            run.status,
        )
        for run in results
    ]
    headers = ["Seed", "pf", "95% interval", "Calls", "Status"]
    caption = "A seed leads to its run's own page." if links else ""
    blocks.append(table(headers, rows, caption, wide=True, most=_MOST_RUNS))
    sections = {
        "The runs": blocks,
        "The model": [
            *run_sections.physics_blocks(results[0]),
            *run_sections.input_blocks(results[0], {}),
        ],
        "Mesh and terms": list(run_sections.continuum_blocks(results[0])),
        "Repeat these runs": list(_repeat_blocks(results[0], len(results))),
    }
    return _page(results[0], _joint_answer(results, estimates), sections, [])


def _page(
    result: Result, answer: Answer, sections: Mapping[str, list[Block]], remarks: Sequence[str]
) -> str:
    problem = result.problem or {}
    return render_page(
        title=problem.get("title") or "A limit state",
        description=problem.get("description"),
        answer=answer,
        remarks=remarks,
        sections=[Section(title, blocks) for title, blocks in sections.items() if blocks],
        versions=", ".join(f"{name} {version}" for name, version in result.versions.items()),
    )


def _joint_answer(results: Sequence[Result], estimates: Sequence[float]) -> Answer:
    mean = fmean(estimates) if estimates else None
    facts = [("Runs that ended with an estimate", f"{len(estimates)} of {len(results)}")]
    if mean and len(estimates) > 1:
        scatter = stdev(estimates) / mean
        facts.append(("Scatter of one run", f"cv {scatter:.1%}"))
        facts.append(("Scatter of the mean", f"cv {scatter / len(estimates) ** 0.5:.1%}"))
    facts.append(("Mean calls", f"{fmean(run.calls.total for run in results):,.0f}"))
    facts.append(("Method", method_title(results[0])))
    doubts: dict[str, list[tuple[int, str]]] = {}
    for run in results:
        for doubt in run.warnings:
            doubts.setdefault(doubt.code, []).append((run.seed, doubt.message))
    converged = sum(run.status == "converged" for run in results)
    return Answer(
        label=f"Mean failure probability of {counted(len(estimates), 'run')}",
        headline=number(mean, 3) if mean else "No estimate",
        brief=in_brief(mean),
        gloss=in_words(mean),
        status=f"{converged} of {counted(len(results), 'run')} converged",
        sound=all(answer_of(run).sound for run in results),
        facts=facts,
        warnings=[
            Doubt(code, f"In {counted(len(found), 'run')}. Seed {found[0][0]}: {found[0][1]}")
            for code, found in doubts.items()
        ],
        notes=results[0].notes,
        beside=beside_of(results[0]),
    )


def _repeat_blocks(result: Result, runs: int) -> Iterator[Block]:
    yield Text(repeat_command(result, runs), "code")
    rows = [
        (key, Cell(str(value) if key == "seed" else number(value), "number"))
        for key, value in result.settings.items()
        if value is not None
    ]
    seconds = result.seconds
    caption = f"Setting up took {seconds.setup:.1f} s, and estimating {seconds.estimate:.1f} s."
    if rows:
        yield table(["Setting", "Value"], rows, caption if runs == 1 else "")


def _file_blocks(scene: Scene, files: Sequence[str]) -> Iterator[Block]:
    kept, total = scene.sample_counts or (0, 0)
    count = f"{kept:,}" if kept == total else f"{kept:,} of {total:,}"
    contents = {
        "result.json": "The result, for scripts",
        "samples.csv": f"Failed samples ({count}), with weights that add up to pf",
        "samples.npz": "The same, as standard normal points",
        "directions.vtu": "The leading directions, for ParaView",
        "failure.vtu": "Each node's share of pf, for ParaView",
        "mesh-error.vtu": "Each cell's share of the mesh's error, for ParaView",
        "refined.msh": "The mesh that meets the tolerance",
    } | {f"mode-{s.mode}.vtu": f"The state of mode {s.mode}, for ParaView" for s in scene.states}
    rows = [(Cell(name, "file", link=name), contents[name]) for name in files]
    if rows:
        yield table(["File", "What it holds"], rows, "They lie beside this page.")
