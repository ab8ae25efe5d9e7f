"""Write the tutorial's part as a STEP file: a flat bar with a wide head and a hole, in mm.

Usage: python scripts/tie_bar.py meshes/tie_bar.step
"""

import re
import sys
from pathlib import Path

import gmsh

LENGTH, WIDTH, THICKNESS = 120, 40, 6
HEAD, FILLET = 30, 10
#: The hole's centre, a little off the bar's axis, and its radius.
HOLE = (75, 1, 6)


def main(target: Path) -> None:
    """The head's face is at x = 0, and the bar's axis at y = 0."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    cad, half = gmsh.model.occ, WIDTH / 2
    head = cad.addBox(0, -half - FILLET, 0, HEAD + FILLET, WIDTH + 2 * FILLET, THICKNESS)
    shank = cad.addBox(0, -half, 0, LENGTH, WIDTH, THICKNESS)
    circles = [HOLE, *((HEAD + FILLET, side * (half + FILLET), FILLET) for side in (-1, 1))]
    cuts = [(3, cad.addCylinder(x, y, 0, 0, 0, THICKNESS, radius)) for x, y, radius in circles]
    cad.cut(cad.fuse([(3, head)], [(3, shank)])[0], cuts)
    cad.synchronize()
    gmsh.write(str(target))
    gmsh.finalize()
    # The header would name the file's path, its author and the time.
    header = f"FILE_NAME('{target.name}','',(''),(''),'Open CASCADE','Gmsh','');"
    target.write_text(re.sub(r"FILE_NAME\([^;]*;", header, target.read_text(), count=1))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
