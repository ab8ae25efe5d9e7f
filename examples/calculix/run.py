"""How likely is a cantilever to sag too far? CalculiX solves it, called from a Python function.

With ``ccx`` on the PATH:  ``python run.py``, or ``mpirun -n 8 python run.py``.
Units: mm, N and MPa. ``icered run beam.toml`` asks our own solver the same question.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import icered

ALLOWED_SAG = 1.0
MESH = Path(__file__).with_name("beam.inp")

# CalculiX cuts a number off at 20 characters, and does not say so: hence .12e.
DECK = """\
*INCLUDE, INPUT=beam.inp
*MATERIAL, NAME=INNER
*ELASTIC
{inner:.12e}, 0.3
*MATERIAL, NAME=OUTER
*ELASTIC
{outer:.12e}, 0.3
*SOLID SECTION, ELSET=INNER, MATERIAL=INNER
*SOLID SECTION, ELSET=OUTER, MATERIAL=OUTER
*BOUNDARY
WALL, 1, 3
*STEP
*STATIC
*DSLOAD
TOP, P, {pressure:.12e}
*NODE PRINT, NSET=TIP
U
*END STEP
"""


def margin(inner: float, outer: float, pressure: float) -> float:
    """How much further the tip may sag, for two moduli and a pressure.

    Each solve has a folder of its own, so ranks do not meet. That of a failed solve is kept.
    """
    folder = Path(tempfile.mkdtemp(prefix="calculix-"))
    shutil.copy(MESH, folder)
    (folder / "job.inp").write_text(DECK.format(inner=inner, outer=outer, pressure=pressure))
    done = subprocess.run(
        ["ccx", "-i", "job"], cwd=folder, capture_output=True, text=True, timeout=600
    )
    # CalculiX exits with 0 even after a card that it did not understand.
    if done.returncode or "*ERROR" in done.stdout or "*WARNING" in done.stdout:
        raise RuntimeError(f"CalculiX failed in {folder}:\n{done.stdout}")
    displacement_z = float((folder / "job.dat").read_text().split()[-1])
    shutil.rmtree(folder)
    return ALLOWED_SAG + displacement_z


problem = icered.Problem.from_function(
    margin,
    variables={
        "inner": {"distribution": "lognormal", "mean": 7e4, "cv": 0.1},
        "outer": {"distribution": "lognormal", "mean": 4.5e4, "cv": 0.1},
        "pressure": {"distribution": "gumbel", "mean": 0.08, "cv": 0.2},
    },
)

if __name__ == "__main__":
    print(icered.estimate(problem, seed=1))
