"""The journal's files, and what a resumed run is served from them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.reliability.limit_state import LimitState
from app.runs.journal import Writer, journal_files, keys_of, next_prefix, read_records
from app.runs.replay import TOLERANCE, Replay, SpotCheck, load_journal
from app.support.errors import InputError

SAMPLES = Path(__file__).parent / "samples"
FILE_HEAD = 32


def model(points):
    return np.column_stack([points.sum(axis=1), points[:, 0]])


def store(folder, *batches, rank=0):
    writer = Writer(next_prefix(folder), rank)
    for points in batches:
        writer.append("value", keys_of(points), model(points))
    writer.close()
    return max(journal_files(folder), default=None)


def served(folder, limit_state):
    no_check = SpotCheck(limit_state, 0.0, kinds=())
    return Replay(load_journal(folder), limit_state.jobs(), no_check, lambda *_: None).wrap(
        limit_state
    )


def replay(folder, *batches):
    """The results of each batch, and the points that had to be solved."""
    solved = []

    def solve(points):
        solved.extend(points.tolist())
        return model(points)

    stored = served(folder, LimitState(1, solve))
    return [stored.value(points) for points in batches], solved


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape)


@pytest.mark.parametrize("version", [1, 2])
def test_the_sample_of_each_format_is_served(version):
    points = np.array([[0.0, 0.0], [1.5, -2.0], [0.25, 3.0]])
    unsolvable = LimitState(2, pytest.fail, pytest.fail, extras={"wide": pytest.fail})
    stored = served(SAMPLES / f"journal-format-{version}", unsolvable)
    values, gradients = stored.value(points), stored.gradient(points[1:2])
    if version > 1:
        np.testing.assert_array_equal(stored.extras["wide"](np.eye(2, 5)), np.eye(2, 1000))
    np.testing.assert_array_equal(values, [[3.0, 10.0], [np.nan, np.nan], [-0.25, 30.0]])
    np.testing.assert_array_equal(gradients, [[-1.0, 0.5]])


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 30), st.lists(st.integers(0, 40), max_size=5), st.randoms())
def test_any_order_and_batching_is_served(tmp_path_factory, dimension, cuts, random):
    folder, points = tmp_path_factory.mktemp("journal"), normal(50, dimension)
    for rank, part in enumerate(np.split(points[:40], sorted(cuts))):
        store(folder, part[::2], part[1::2], rank=rank)
    asked = points[random.sample(range(50), 50)]
    results, solved = replay(folder, asked[:7], asked[7:])
    np.testing.assert_array_equal(np.vstack(results), model(asked))
    assert sorted(solved) == sorted(points[40:].tolist())


def test_a_file_cut_at_any_byte_gives_its_whole_records(tmp_path):
    points = normal(6, 3)
    path = store(tmp_path, points[:2], points[2:4], points[4:])
    data = path.read_bytes()
    record = (len(data) - FILE_HEAD) // 3
    for size in range(len(data) + 1):
        path.write_bytes(data[:size])
        assert len(list(read_records(path))) == max(0, (size - FILE_HEAD) // record)


def test_no_damaged_byte_gives_a_wrong_value(tmp_path):
    points = normal(4, 3)
    path = store(tmp_path, points[:2], points[2:])
    data = path.read_bytes()
    for index in range(FILE_HEAD, len(data)):
        path.write_bytes(data[:index] + bytes([data[index] ^ 0x10]) + data[index + 1 :])
        (results,), solved = replay(tmp_path, points)
        np.testing.assert_array_equal(results, model(points))
        assert len(solved) >= 2


def test_zeros_that_a_lost_node_leaves_at_the_end_are_passed_over(tmp_path):
    path = store(tmp_path, normal(4, 3))
    path.write_bytes(path.read_bytes() + bytes(4096))
    assert replay(tmp_path, normal(4, 3))[1] == []


def test_a_later_format_is_refused(tmp_path):
    path = store(tmp_path, normal(1, 2))
    data = path.read_bytes()
    path.write_bytes(data[:16] + b"\3" + data[17:])
    with pytest.raises(InputError, match="format 3"):
        load_journal(tmp_path)


@pytest.mark.parametrize("dimension", [1, 2, 869, 100_000])
def test_points_that_another_processor_rounded_are_served(tmp_path, dimension):
    points = normal(10, dimension)
    store(tmp_path, points)
    (results,), solved = replay(tmp_path, points * (1 + 1e-13))
    np.testing.assert_array_equal(results, model(points))
    assert solved == []


def test_finite_difference_points_are_far_apart_in_their_keys():
    keys = keys_of(np.vstack([np.zeros(50), 1e-5 * np.eye(50)]))
    distances = np.abs(keys[:, None] - keys).max(axis=2) + np.eye(51)
    assert distances.min() > 20 * TOLERANCE


def test_the_steps_of_a_root_search_stay_distinct(tmp_path):
    steps = [np.full((1, 4), 1 + 10.0**-power) for power in range(8, 15)]
    store(tmp_path, *steps[:4])
    results, solved = replay(tmp_path, *steps)
    np.testing.assert_array_equal(np.vstack(results), model(np.vstack(steps)))
    assert solved == np.vstack(steps[4:]).tolist()


def test_a_stored_point_goes_to_its_own_asker_and_not_to_a_near_one(tmp_path):
    points = np.array([[1.0], [1.0 + 1e-11]])
    store(tmp_path, points[1:])
    assert replay(tmp_path, points)[1] == [[1.0]]


def test_a_point_is_served_as_often_as_it_was_solved(tmp_path):
    store(tmp_path, np.ones((2, 3)))
    assert len(replay(tmp_path, np.ones((1, 3)), np.ones((3, 3)))[1]) == 2


def test_the_size_of_an_entry_does_not_grow_with_the_dimension(tmp_path):
    assert store(tmp_path, normal(100, 1000)).stat().st_size < 100 * 50


def test_wide_rows_that_are_mostly_zero_take_little_room_and_come_back_whole(tmp_path):
    rows, replies = np.zeros((2, 3, 200_000))
    rows[:, :50], replies[:, ::1000] = 1e3 * normal(3, 50), normal(3, 200)
    writer = Writer(next_prefix(tmp_path), 0)
    writer.append("any name", keys_of(rows), replies)
    writer.append("any name", keys_of(rows[:, :7]), replies[:, :9])
    writer.close()
    assert journal_files(tmp_path)[0].stat().st_size < replies.nbytes / 100
    job = served(tmp_path, LimitState(1, model, extras={"any name": pytest.fail})).extras[
        "any name"
    ]
    np.testing.assert_array_equal(job(rows[::-1]), replies[::-1])
    np.testing.assert_array_equal(job(rows[:, :7]), replies[:, :9])
