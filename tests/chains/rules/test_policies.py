"""The papers' policies, written afresh as rules, against the built-in ones, which use other recursions."""

import math

import pytest

import chains
from chains import Rate, Rules, Timer

TIMES = {
    "constant": lambda mean: chains.Deterministic(mean=mean),
    "lognormal": lambda mean: chains.LogNormal(mean=mean, scv=2),
    "erlang": lambda mean: chains.Erlang(k=3, mean=mean),
    "pareto": lambda mean: chains.Pareto(shape=2.5, mean=mean),
}
METRICS = [
    *("number.mean", "number.var", "number.pmf(0)", "number.sf(20)", "number.ppf(0.99)", "at_arrivals.mean"),
    *("at_departures.pmf(2)", "sojourn_time.mean", "cycle_rate", "cycle_length", "modes.idle"),
]


def n_policy(rate, service, threshold, setup):
    def rules(n, mode):
        yield Rate(rate, (n + 1, "setup" if mode == "idle" and n + 1 >= threshold else mode))
        if mode == "setup":
            yield Timer("setup", setup, (n, "busy"))
        if mode == "busy":
            yield Timer("service", service, (n - 1, "busy" if n > 1 else "idle"))

    return Rules(rules, start=(0, "idle"))


def assert_match(ours, built_in):
    for metric in METRICS:
        assert ours[metric] == pytest.approx(built_in[metric], rel=1e-9, abs=0), metric
    assert abs(ours.number.mean / built_in.number.mean - 1) <= ours.error


@pytest.mark.parametrize("threshold", [1, 4, 300])
@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
class TestAsRules:
    def test_n_policy(self, time, threshold):
        ours = n_policy(0.7, time(1), threshold, time(2)).solve()
        built_in = chains.NPolicy(arrival_rate=0.7, service=time(1), threshold=threshold, setup=time(2)).solve()
        assert_match(ours, built_in)
        assert ours.rates["setup"] == pytest.approx(built_in.switch_rate, rel=1e-9)
        assert ours.expect(lambda n, mode: n - (mode == "busy")) == pytest.approx(built_in.number_waiting.mean, 1e-9)

    def test_two_speed(self, time, threshold):
        slow, fast, setup = time(1.5), time(1), time(2)

        def rules(n, mode):
            yield Rate(0.7, (n + 1, "regular" if mode == "idle" else mode))
            if mode == "setup":
                yield Timer("setup", setup, (n, "fast"))
            elif mode != "idle":
                following = "idle" if n == 1 else "setup" if mode == "regular" and n - 1 >= threshold else mode
                yield Timer("service", fast if mode == "fast" else slow, (n - 1, following))

        built_in = chains.TwoSpeed(arrival_rate=0.7, service=slow, fast_service=fast, threshold=threshold, setup=setup)
        assert_match(Rules(rules, start=(0, "idle")).solve(), built_in.solve())

    def test_two_stage(self, time, threshold):
        gap = time(1)

        def rules(n, mode):
            yield Timer("arrival", gap, (n + 1, "fast" if mode == "fast" or n + 1 >= threshold else "regular"))
            if n:
                yield Rate(1.5 if mode == "fast" else 0.9, (n - 1, mode if n > 1 else "idle"))

        built_in = chains.TwoStage(interarrival=gap, service_rate=0.9, fast_service_rate=1.5, threshold=threshold)
        assert_match(Rules(rules, start=(0, "idle")).solve(), built_in.solve())


@pytest.mark.parametrize("load", [1e-6, 0.9999])
@pytest.mark.parametrize("time", TIMES.values(), ids=TIMES)
def test_extreme_loads_match_pollaczek_and_khinchine(time, load):
    result = n_policy(load, time(1), 1, chains.Deterministic(mean=0)).solve()
    expected = load + load**2 * time(1).moment(2) / (2 * (1 - load))
    assert abs(result.number.mean / expected - 1) <= result.error <= 1e-9


def test_a_load_too_near_to_1_is_an_error_until_tol_allows_it():
    model = n_policy(1 - 1e-8, TIMES["constant"](1), 1, chains.Deterministic(mean=0))
    with pytest.raises(chains.ConvergenceError, match="larger tol"):
        model.solve()
    assert model.solve(tol=1e-4).number.mean == pytest.approx(0.5e8, rel=1e-6)


def test_a_divergent_mean_is_infinite_and_the_probabilities_are_right():
    service, setup = chains.Pareto(shape=1.5, mean=1), chains.Deterministic(mean=2)
    ours = n_policy(0.7, service, 3, setup).solve()
    built_in = chains.NPolicy(arrival_rate=0.7, service=service, threshold=3, setup=setup).solve()
    assert ours.number.mean == ours.expect(lambda n, mode: 2 * n - 1) == math.inf
    assert ours.number.sf([0, 10, 1000]) == pytest.approx(built_in.number.sf([0, 10, 1000]), rel=1e-9)
    assert ours.expect(lambda n, mode: n > 10) == pytest.approx(built_in.number.sf(10), rel=1e-9)


def test_far_probabilities_keep_their_digits():
    result = n_policy(0.5, chains.Deterministic(mean=1), 1, chains.Deterministic(mean=0)).solve()
    assert result.number.pmf(20) == pytest.approx(2.028366647690e-11, rel=1e-11, abs=0)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["auto", "truncated"])
def test_the_unit_of_time_changes_no_probability(unit, method):
    def solved(unit):
        return n_policy(0.7 / unit, chains.Gamma(shape=1.5, mean=unit), 4, chains.Erlang(k=2, mean=unit)).solve(method)

    assert solved(unit).number.pmf(range(30)) == pytest.approx(solved(1).number.pmf(range(30)), rel=1e-11, abs=0)
