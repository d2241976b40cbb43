"""Each rule on a few given arrivals, against the path worked out on paper."""

import numpy as np
import pytest

from chains.simulation import kernels
from chains.simulation.kernels import IDLE, REGULAR, SETUP, SWITCHED

pytestmark = pytest.mark.kernel


def path(kernel, arrivals, streams, rule, sizes=None, timer=np.inf):
    """(time, level, mode) after each event that precedes a last arrival at time 100."""
    gaps = np.diff([0.0, *arrivals, 100])
    sizes = np.ones(gaps.size) if sizes is None else np.array([*sizes, 1.0])
    draws = [np.array([*stream, 1000.0]) for stream in streams]
    log = np.empty((4, 50))
    events, *_ = kernel(gaps, sizes, *draws, np.array(rule, dtype=float), np.array([0.0, IDLE, timer, 0.0]), log)
    return list(zip(np.cumsum(log[0, : events - 1]), log[1], log[2], strict=False))


def test_n_policy_sets_up_at_the_threshold_and_blocks_at_capacity():
    assert path(kernels.n_policy, [1, 2, 3, 3.5], [[1, 2, 3], [2]], [2, 3]) == [
        (1, 1, IDLE), (2, 2, SETUP), (3, 3, SETUP), (3.5, 3, SETUP),
        (4, 3, SWITCHED), (5, 2, SWITCHED), (7, 1, SWITCHED), (10, 0, IDLE),
    ]  # fmt: skip


def test_two_speed_switches_only_when_a_service_ends():
    assert path(kernels.two_speed, [1, 2, 3], [[4], [1, 2], [3]], [2, np.inf]) == [
        (1, 1, REGULAR), (2, 2, REGULAR), (3, 3, REGULAR),
        (5, 2, SETUP), (8, 2, SWITCHED), (9, 1, SWITCHED), (11, 0, IDLE),
    ]  # fmt: skip


def test_two_stage_speeds_up_the_service_under_way():
    assert path(kernels.two_stage, [1, 3], [[6, 8]], [2, np.inf, 1, 4]) == [
        (1, 1, REGULAR), (3, 2, SWITCHED), (4, 1, SWITCHED), (6, 0, IDLE),
    ]  # fmt: skip


def test_nd_policy_serves_the_work_that_it_counted():
    # The first batch brings a work of exactly 3, which does not exceed the threshold.
    assert path(kernels.nd_policy, [1, 2], [[1, 2, 4], [], []], [9, 3, False, False], sizes=[2, 1]) == [
        (1, 2, IDLE), (2, 3, SWITCHED), (3, 2, SWITCHED), (5, 1, SWITCHED), (9, 0, IDLE),
    ]  # fmt: skip


def test_nd_policy_looks_at_its_guesses_when_a_vacation_ends():
    assert path(kernels.nd_policy, [3], [[1], [5, 0], [2, 4]], [9, 3, True, True], timer=0) == [
        (0, 0, IDLE), (2, 0, IDLE), (3, 1, IDLE), (6, 1, SWITCHED), (7, 0, IDLE),
    ]  # fmt: skip


def test_workload_policy_works_on_during_a_setup_and_cancels_it_when_empty():
    assert path(kernels.workload_policy, [1, 2, 10], [[2, 4, 4], [1, 9]], [3, 2]) == [
        (1, 2, REGULAR), (2, 5, SETUP), (3, 4, SWITCHED), (5, 0, IDLE), (10, 4, SETUP), (14, 0, IDLE),
    ]  # fmt: skip
