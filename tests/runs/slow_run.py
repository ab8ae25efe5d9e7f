"""A program to signal and kill: ``slow_run.py FOLDER OPTIONS``, with the options as JSON.

Every finished solve is logged apart from the journal, in FOLDER/solves-PID.
"""

import json
import os
import sys
import time
from pathlib import Path

import app
from app.parallel import signals
from tests.runs.models import curved, curved_gradient

folder, options = Path(sys.argv[1]), json.loads(sys.argv[2])
seconds_a_solve = options.pop("seconds_a_solve")


def logged(function):
    def solve(points):
        with (folder / f"solves-{os.getpid()}").open("a", buffering=1) as log:
            for point in points:
                time.sleep(seconds_a_solve)
                log.write(f"{function.__name__}{point.tobytes().hex()}\n")
        return function(points)

    return solve


signals.catch()
limit_state = app.LimitState(4, logged(curved), logged(curved_gradient))
result = app.estimate(limit_state, output=folder / "run", resume=True, report=False, **options)
(folder / f"result-{os.getpid()}").write_text(json.dumps(result.to_dict()))
sys.exit(75 if result.status == "interrupted" else 0)
