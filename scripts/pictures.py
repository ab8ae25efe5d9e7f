"""Run the examples with seed 1, print their answers, and draw the manual's pictures.

Usage: python scripts/pictures.py RUNS_FOLDER [EXAMPLE ...]

Runs that the folder holds already are used again.
"""

import io
import sys
from pathlib import Path
from typing import Any

from PIL import Image

import icered
from app.report.files import SCENE
from app.report.part_plots import draw_mesh, draw_values
from app.report.part_sections import Viewer
from app.report.scene import load_scene
from app.report.style import WIDTH, drawing, render
from app.report.view import look

ROOT = Path(__file__).parent.parent
IMAGES = ROOT / "docs" / "images"


def main(runs: Path, names: list[str]) -> None:
    """Each example's picture is its `failure` plot, with few colours to keep it small."""
    (IMAGES / "gallery").mkdir(parents=True, exist_ok=True)
    for name in names or sorted(path.stem for path in (ROOT / "problems").glob("*.toml")):
        problem = icered.load_problem(ROOT / "problems" / f"{name}.toml")
        result = icered.estimate(problem, seed=1, output=runs / name, resume=True)
        print(f"{name}\n{result!r}\n{result.solves}\n", flush=True)
        picture = Image.open(io.BytesIO(render(result.plot("failure"), "png"))).convert("RGB")
        picture.quantize(128, Image.Quantize.FASTOCTREE).save(IMAGES / "gallery" / f"{name}.png")
        if name == "plate":
            draw_plate(runs / name)


def draw_plate(folder: Path) -> None:
    """The README's picture: the mesh, and the field and the stress in the likeliest failure."""
    scene = load_scene(folder / SCENE)
    assert scene.part
    part, state, viewer = scene.part, scene.states[0].values, Viewer(scene, scene.part)
    whole, near = viewer.view(None), look(part, None, close_up=(viewer.rings[0], 0.04))
    stress = state["principal-stress-1"]
    drawings: list[Any] = [
        (draw_mesh, whole, scene.marks),
        (draw_values, whole, state["E"], "Young's modulus (MPa)", "input", viewer.rings),
        (draw_values, near, stress, "first principal stress (MPa)", "positive", viewer.rings),
    ]
    panels = []
    for draw, *arguments in drawings:
        with drawing(WIDTH, WIDTH, layout=None) as figure:
            draw(figure, part, *arguments)
            panels.append(Image.open(io.BytesIO(render(figure, "png"))))
    width, height = panels[0].width, max(panel.height for panel in panels)
    sheet = Image.new("RGB", (width * len(panels), height), "white")
    for index, panel in enumerate(panels):
        sheet.paste(panel, (index * width, height - panel.height))
    sheet.save(IMAGES / "plate.png", optimize=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
