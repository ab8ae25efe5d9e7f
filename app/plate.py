"""The main job, ``mpirun -n 8 python -m app.plate``: the paper's iCEred on the bundled plate."""

import sys

from app.__main__ import main
from app.support.bundled import bundled_problems

if __name__ == "__main__":
    main(["plate", str(bundled_problems() / "plate.toml"), *sys.argv[1:]])
