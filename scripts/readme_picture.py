"""Draw the README's picture from a stored run of the plate.

Usage: python scripts/readme_picture.py RUN_FOLDER docs/images/plate.png
"""

import io
import sys
from pathlib import Path

from PIL import Image

from app.report.part_plots import draw_mesh, draw_values
from app.report.part_sections import Stage
from app.report.report import SCENE
from app.report.scene_file import load_scene
from app.report.style import WIDTH, drawing, render
from app.report.view import look


def main(folder: Path, target: Path) -> None:
    """The mesh, then the field and the stress in the likeliest failure, side by side."""
    scene = load_scene(folder / SCENE)
    assert scene.part
    part, state, stage = scene.part, scene.states[0].values, Stage(scene, scene.part)
    whole, near = stage.view(None), look(part, None, close_up=(stage.rings[0], 0.04))
    stress = state["principal-stress-1"]
    panels = []
    for draw, *arguments in [
        (draw_mesh, whole, scene.marks),
        (draw_values, whole, state["E"], "Young's modulus (MPa)", "input", stage.rings),
        (draw_values, near, stress, "first principal stress (MPa)", "positive", stage.rings),
    ]:
        with drawing(WIDTH, WIDTH, layout=None) as figure:
            draw(figure, part, *arguments)
            panels.append(Image.open(io.BytesIO(render(figure, "png"))))
    width, height = panels[0].width, max(panel.height for panel in panels)
    sheet = Image.new("RGB", (width * len(panels), height), "white")
    for index, panel in enumerate(panels):
        sheet.paste(panel, (index * width, height - panel.height))
    target.parent.mkdir(parents=True, exist_ok=True)
    sheet.save(target, optimize=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
