import csv

import numpy as np
import pytest
from scipy.special import ndtr

from app.reliability.evidence import DrawLog, Lines, Samples
from app.report.exports import collect_samples, write_samples


def shifted_draws(count, dimension):
    """Importance sampling of g = 3 - u[0], around its design point."""
    points = np.random.default_rng(1).standard_normal((count, dimension))
    points[:, 0] += 3
    log = DrawLog(dimension)
    log.add(Samples(points, 3 - points[:, 0], points[:, :0], 4.5 - 3 * points[:, 0]))
    return log.draws()


def read(folder):
    with (folder / "samples.csv").open(newline="") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    with np.load(folder / "samples.npz") as arrays:
        return rows, dict(arrays)


def test_thinned_draws_still_give_pf_and_the_mean_at_failure(tmp_path):
    draws = shifted_draws(60_000, 2)
    samples = collect_samples([draws], 2, lambda u: {"weight": 10 + 2 * u[:, 0], "v": u})
    write_samples(tmp_path, samples)
    rows, arrays = read(tmp_path)

    assert list(rows[0]) == ["kind", "part", "weight", "g", "weight (variable)", "v[0]", "v[1]"]
    assert len(rows) == 10_000 < samples.total == np.sum(draws.values <= 0)
    weights = np.array([row["weight"] for row in rows])
    np.testing.assert_array_equal(weights, arrays["weights"])
    np.testing.assert_array_equal(arrays["g"], 3 - arrays["points"][:, 0])
    assert weights.sum() == pytest.approx(ndtr(-3), rel=0.025)  # three standard errors
    tail_mean = np.exp(-4.5) / np.sqrt(2 * np.pi) / ndtr(-3)
    mean = np.average([row["weight (variable)"] for row in rows], weights=weights)
    assert mean == pytest.approx(10 + 2 * tail_mean, abs=0.015)


def test_a_line_is_stored_at_its_root_with_its_tails_probability(tmp_path):
    roots = np.array([2.0, np.inf, 3.0, -np.inf])
    base_points = np.column_stack([np.zeros(4), np.arange(4.0)])
    lines = Lines(
        np.array([1.0, 0]), base_points, roots, -np.ones(4), np.zeros(4), np.log([0.25] * 4)
    )
    write_samples(tmp_path, collect_samples([lines, shifted_draws(10, 2)], 2, None))
    rows, arrays = read(tmp_path)

    assert [(row["kind"], row["part"]) for row in rows[2:4]] == [("line", 0), ("draw", 1)]
    assert [row["g"] for row in rows[:3]] == [0, 0, ""]
    np.testing.assert_array_equal(arrays["points"][:3], [[2, 0], [3, 2], [0, 3]])
    np.testing.assert_allclose(arrays["weights"][:3], np.array([ndtr(-2), ndtr(-3), 1]) / 4)


def test_the_files_stay_small_in_high_dimension_and_go_with_the_samples(tmp_path):
    write_samples(tmp_path, collect_samples([shifted_draws(80, 100_000)], 100_000, None))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 18e6
    write_samples(tmp_path, None)
    assert not list(tmp_path.iterdir())
