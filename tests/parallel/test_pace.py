"""The sizes of chunks, and how many groups a batch is worth."""

from app.parallel.pace import Pace


def timed(cost, rows=1000):
    pace = Pace()
    pace.add(1, 30.0)  # The first call compiles the forms, and says nothing of the others.
    pace.add(rows, rows * cost)
    return pace


def test_unknown_and_slow_solves_are_taken_one_at_a_time():
    assert Pace().chunk(1000, 1) == timed(0.2).chunk(1000, 1) == timed(600).chunk(1000, 8) == 1


def test_millions_of_cheap_samples_take_few_calls():
    pace, left, calls = Pace(), 5_000_000, 0
    while left:
        size = pace.chunk(left, 1)
        pace.add(size, 1e-4 + size * 1e-7)
        left, calls = left - size, calls + 1
    assert calls < 20


def test_no_chunk_is_meant_to_last_long():
    for cost in (1e-6, 1e-3, 0.03):
        assert 0.1 < timed(cost, 10**6).chunk(10**7, 1) * cost <= 0.25


def test_a_model_that_turns_slow_is_believed_at_once():
    pace = timed(1e-3, 10_000)
    pace.add(8, 80.0)
    assert pace.chunk(1000, 1) == 1


def test_a_small_batch_of_quick_solves_is_split_evenly():
    assert timed(1e-3).chunk(8, 2) == 4


def test_groups_are_used_where_they_save_time():
    assert timed(1e-7).groups_worth(1000, 80_000, cores=8) == 1
    assert timed(1e-3).groups_worth(8, 8 * 7000, cores=2) == 2
    assert timed(60.0).groups_worth(1024, 1024 * 7000, cores=1024) >= 1024


def test_waiting_for_a_core_does_not_call_for_more_groups():
    pace = Pace()
    for _ in range(20):
        pace.add(3, 3 * 4 * 2e-3, crowding=4)
    assert pace.cost > 6e-3
    assert pace.groups_worth(24, 24 * 7000, cores=2) == 2
