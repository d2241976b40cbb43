"""Random rules with Erlang timers, solved with clocks and tails, against a CTMC that is spelled out here."""

import numpy as np
import pytest

import chains
import mam
from chains import Rate, Rules, Timer

TOP = 260


def random_rules(seed):
    """Each mode has a timer, and moves that may be cut off by a threshold, cancel the timer or fall under it."""
    rng = np.random.default_rng(seed)
    count, falls = rng.integers(1, 4), rng.random() < 0.25

    def event(jumps):
        return int(rng.choice(jumps)), int(rng.integers(count)), int(rng.choice([0, 0, 3, 12])), rng.random() < 0.7

    rates = [
        [(rng.uniform(0.02, 0.2), *event([-1, 0, 1] if falls else [0, 1, 2])) for _ in range(2)] for _ in range(count)
    ]
    timers = [(str(rng.choice(["a", "b"])), *event([-1, -1, -2, -3, 0])) for _ in range(count)]
    laws = {"a": chains.Erlang(k=2, mean=0.7), "b": chains.Erlang(k=3, mean=1.1)}

    def rules(n, mode):
        yield Rate(0.2, (n + 1, mode))
        yield Rate(0.05, (n, int((mode + 1) % count)))
        for rate, jump, to, threshold, above in rates[mode]:
            if (n >= threshold) == above and n + jump >= 0:
                yield Rate(rate, (n + jump, to))
        name, jump, to, threshold, _ = timers[mode]
        if n >= max(threshold, -jump):
            yield Timer(name, laws[name], (n + jump, to))

    return rules


def spelled_out(rules):
    def timer_of(state):
        return next((event for event in rules(*state) if isinstance(event, Timer)), None)

    def transitions(node):
        *state, phase = node
        timer = timer_of(state)
        for event in rules(*state):
            if isinstance(event, Rate) and event.target[0] <= TOP:
                following = timer_of(event.target)
                yield (*event.target, phase if timer and following and following.name == timer.name else 0), event.rate
        if timer:
            k = timer.distribution.k
            yield (*state, phase + 1) if phase + 1 < k else (*timer.target, 0), k / timer.distribution.mean

    return mam.explore(transitions, (0, 0, 0)).stationary()


@pytest.mark.parametrize("seed", range(25))
def test_random_rules(seed):
    rules = random_rules(seed)
    reference = spelled_out(rules)
    levels = np.array([state[0] for state in reference.states])
    masses = np.bincount(levels, reference.probabilities)
    if masses[-20:].sum() > 0.3:
        with pytest.raises(chains.UnstableError):
            Rules(rules, (0, 0)).solve("embedded")
        return
    slack = 1e-10 + 1e4 * masses[-20:].sum()  # What the reference's own cut may cost.
    for method in ("auto", "embedded"):
        result = Rules(rules, (0, 0)).solve(method)
        assert result.number.moment([1, 2]) == pytest.approx(
            [levels**r @ reference.probabilities for r in (1, 2)], slack
        )
        assert result.number.pmf(range(25)) == pytest.approx(masses[:25], rel=slack, abs=0)
        assert result.modes[0] == pytest.approx(reference.expect(lambda state: state[1] == 0), rel=slack)
