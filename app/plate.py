"""The main job, ``mpirun -n 8 python -m app.plate``: `run` on the bundled plate problem."""

import sys

from app.__main__ import main
from app.support.bundled import bundled_problems

if __name__ == "__main__":
    main(["run", str(bundled_problems() / "plate.toml"), *sys.argv[1:]])
