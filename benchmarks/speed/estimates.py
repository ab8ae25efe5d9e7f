"""The time to the plate's probability: the estimate, the whole command, and several ranks."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import app
from benchmarks.speed import cases
from benchmarks.speed.plain import PlainScript
from benchmarks.speed.timing import ratio_row, run_python, seconds, spread, take_turns
from benchmarks.tables import Row

REFERENCE = 3.575e-6


def estimate(turns: int) -> Iterator[Row]:
    """The estimate and the whole command, against the paper's method on the plain script."""
    problem = cases.plate()
    plain = PlainScript(problem.build()).limit_state()
    results = {"paper": [], "ours": []}
    plate_command(0)

    def timed(name, target, **options):
        def job(turn):
            results[name].append(app.estimate(target, seed=1 + turn, report=False, **options))
            return results[name][-1].seconds.estimate

        return job

    def cold(turn):
        with tempfile.TemporaryDirectory() as cache:
            return seconds(lambda: plate_command(turn, cache=cache))

    times = take_turns(
        {
            "paper": timed("paper", plain, preset="paper"),
            "ours": timed("ours", problem),
            "warm": lambda turn: seconds(lambda: plate_command(turn, "--no-report")),
            "cold": cold,
        },
        turns,
    )
    paper = times["paper"]
    yield ratio_row("Paper preset on the plain script / our estimate", paper, times["ours"], "s")
    yield ratio_row("The same / whole command, warm, no report", paper, times["warm"], "s")
    yield ratio_row(
        "Whole command, empty caches, with report / the same", times["cold"], paper, "s"
    )
    for name, label in (("ours", "icered"), ("paper", "icered's paper preset, plain script")):
        runs = [
            (r.solves.forward + r.solves.adjoint, r.failure_probability, r.cv)
            for r in results[name]
        ]
        yield tool_row(label, times[name], *np.transpose(runs))


def ranks(turns: int) -> Iterator[Row]:
    """2 ranks against 1, and 8 against 2."""

    def job(count, *options):
        return lambda turn: plate_command(turn, "--no-report", *options, ranks=count)["seconds"][
            "estimate"
        ]

    solves = ("--method", "mc", "--max-calls", 2000)

    def apart(turn):
        """Half of the solves in each of two programs that know nothing of each other."""
        with ThreadPoolExecutor(2) as threads:
            return max(threads.map(job(1, "--method", "mc", "--max-calls", 1000), [turn] * 2))

    jobs = {count: job(count, *solves) for count in (1, 2, 8)}
    times = take_turns({**jobs, "apart": apart}, turns)
    yield ratio_row("1 rank / 2 ranks: 2,000 Monte Carlo solves", times[1], times[2], "s")
    yield ratio_row("The machine's limit: 1 rank / 2 separate runs", times[1], times["apart"], "s")
    yield ratio_row("8 ranks / 2 ranks, on 2 cores: the same", times[8], times[2], "s")
    times = take_turns({count: job(count) for count in (2, 8)}, turns)
    yield ratio_row("8 ranks / 2 ranks: the plate's estimate", times[8], times[2], "s")


def projection(turns: int) -> Iterator[Row]:
    """What 64 and 1,024 ranks would give, from the serial time and the batch sizes."""
    model = cases.plate().build().limit_state_with_responses
    settings = {
        "icered": {},
        "Paper preset, 250 samples a level": {"preset": "paper", "samples": 250},
        "Subset simulation, one pass of 1,000": {
            "method": "subset",
            "samples": 1000,
            "target_cv": 0.9,
        },
    }
    for name, options in settings.items():
        batches = []

        def logged(function, batches=batches):
            def call(points):
                found = []
                batches.append((len(points), seconds(lambda: found.append(function(points)))))
                return found[0]

            return call

        watched = model.with_jobs({job: logged(work) for job, work in model.jobs().items()})
        whole = seconds(lambda w=watched, o=options: app.estimate(w, seed=1, **o))
        sizes, times = np.transpose(batches)
        serial = whole - times.sum()
        cells = {
            "Method": name,
            "Calls": f"{sizes.sum():,.0f}",
            "Batches": str(len(sizes)),
            "Serial share": f"{serial / whole:.0%}",
        }
        for count in (64, 1024):
            rounds = np.ceil(sizes / count)
            plate = whole / (serial + (rounds * times / sizes).sum())
            slow = (serial + 60 * sizes.sum()) / (serial + 60 * rounds.sum())
            cells[f"{count:,} ranks: plate; solves of a minute"] = f"{plate:.1f}; {slow:.0f}"
        yield Row("Projected speed-up over one rank (not measured)", cells)


def plate_command(turn: int, *options: object, ranks: int = 1, cache: str | None = None) -> dict:
    """Run the plate from the command line, and return the result."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ("--json", "--seed", 1 + turn, "--output", f"{folder}/run", *options)
        return run_python("-m", "app", "run", cases.PLATE, *arguments, ranks=ranks, cache=cache)


def tool_row(name: str, times, solves, probabilities, cvs) -> Row:
    """One tool's runs on the plate."""
    cells = {
        "Tool and method": name,
        "Runs": str(len(times)),
        "Seconds": spread(times),
        "Solves": spread(solves),
        "pf / 3.575e-6": spread(np.divide(probabilities, REFERENCE)),
        "cv": f"{np.median(cvs):.1%}",
    }
    return Row("The plate's probability, by tool", cells)
