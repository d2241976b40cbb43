"""Long runs of equal levels are laid out without calling the rule for each."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from chains import InvalidModelError, LimitError, Rate, Rules


def balanced(rules, start):
    """The steady state of a rule of rates alone, from a plain search and a sparse solve."""
    states, entries = [start], []
    numbers = {start: 0}
    for state in states:
        for rate, target, _ in rules(*state):
            if rate and target not in numbers:
                numbers[target] = len(states)
                states.append(target)
            entries += [(rate, numbers[target], numbers[state]), (-rate, *[numbers[state]] * 2)] if rate else []
    rates, rows, columns = zip(*entries, strict=True)
    flows = sparse.csc_array((rates, (rows, columns)))
    weights = np.append(1.0, spsolve(flows[1:, 1:], -flows[1:, [0]].toarray().ravel()))
    return dict(zip(states, weights / weights.sum(), strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_runs_between_thresholds_meet_a_plain_search(seed):
    random = np.random.default_rng(seed)
    room, step = 1500, int(random.integers(1, 4))
    low, high, odd = (int(each) for each in random.integers(100, room, 3))
    bend = random.uniform(100, room)
    calls = []

    def rules(n, mode):
        calls.append(n)
        yield Rate(1.01 if 0.3 * n < 0.3 * bend else 0.995, (n + step if n + step <= room else n, mode))
        yield Rate(3 if n == odd else 1, (max(n - step, 0), mode))
        yield Rate(0.01 * (n > high), (n, "b"))
        yield Rate(0.02 * (n <= low), (n, "a"))
        yield Rate(1e-6 * (mode == "b" and seed % 2), (1, "a"))

    result = Rules(rules, (0, "a")).solve()
    solved_with = len(calls)
    expected = balanced(rules, (0, "a"))
    assert result.number.mean == pytest.approx(sum(n * share for (n, _), share in expected.items()), rel=1e-8)
    assert result.modes["a"] == pytest.approx(sum(p for (_, mode), p in expected.items() if mode == "a"), rel=1e-8)
    if step == 1:
        assert solved_with < len(expected)


@pytest.mark.parametrize(
    "service",
    [
        lambda n: {700: 5}.get(n, 1),
        lambda n: 5 if n % 1000 == 700 else 1,
        lambda n: 5 if (n - 699) * (n - 701) < 0 else 1,
        lambda n: ([1] * 700 + [5] + [1] * 400)[n],
        lambda n: 5 if str(n) == "700" else 1,
        lambda n: 5 if abs(n - 700) < 0.5 else 1,
    ],
)
def test_one_level_that_differs_is_not_passed_over(service):
    result = Rules(lambda n: [Rate(1, min(n + 1, 1000)), Rate(service(n), max(n - 1, 0))], 0).solve()
    assert result.number.pmf(0) == pytest.approx(1 / (700 + 301 / 5), rel=1e-10)


def test_a_fault_at_one_level_of_a_run_is_met():
    with pytest.raises(InvalidModelError, match=r"in state \(700,\).*-1"):
        Rules(lambda n: [Rate(1, min(n + 1, 1000)), Rate(-1 if n == 700 else 1, max(n - 1, 0))], 0).solve()


def test_a_run_keeps_to_the_limit_on_states(monkeypatch):
    monkeypatch.setattr("chains.rules.search.MAX_STATES", 2000)
    with pytest.raises(LimitError, match="limits are 2,000 states"):
        Rules(lambda n: [Rate(1, min(n + 1, 5000)), Rate(1, max(n - 1, 0))], 0).solve()
