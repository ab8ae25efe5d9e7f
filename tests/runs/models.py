"""Small models that count their calls, and what the tests compare of two results."""

import numpy as np

import app

#: A resumed run solves one stored point again; or, if it can find no telling one, a few.
SPOT_CHECKS = 4
PROBLEM = """
[variables]
r = { distribution = "normal", mean = 10, std = 1 }
s = { distribution = "normal", mean = 6, std = 1 }

[failure]
g = "r - s"

[method]
"""


def curved(points):
    return 3 - points[:, 0] + 0.1 * points[:, 1] ** 2 + 0.05 * np.sin(points[:, 2])


def curved_gradient(points):
    gradients = np.zeros_like(points)
    gradients[:, :3] = np.column_stack(
        [-np.ones(len(points)), 0.2 * points[:, 1], 0.05 * np.cos(points[:, 2])]
    )
    return gradients


class Counted:
    """The curved limit state. `before(solved)` is called ahead of each call to the model."""

    def __init__(self, before=None, value=curved, gradient=curved_gradient, dimension=4):
        self.solved = 0
        self._before = before
        self.limit_state = app.LimitState(
            dimension, self._counting(value), gradient and self._counting(gradient)
        )

    def _counting(self, function):
        def counted(points):
            if self._before:
                self._before(self.solved)
            self.solved += len(points)
            return function(points)

        return counted

    def estimate(self, **options):
        return app.estimate(self.limit_state, **{"report": False, **options})


def answer(result):
    document = result if isinstance(result, dict) else result.to_dict()
    names = ("status", "failure_probability", "cv", "interval", "calls", "levels", "seed", "bounds")
    return {name: document[name] for name in names}


def problem_file(folder, method="", text=PROBLEM):
    path = folder / "problem.toml"
    path.write_text(text + method)
    return app.load_problem(path)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
