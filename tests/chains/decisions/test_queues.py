"""Queues whose best policy is known."""

import math

import cloudpickle
import matplotlib
import numpy as np
import pytest

import chains
from chains import Choice, Deterministic, Erlang, Exponential, Gamma, LogNormal, Pareto, Rate, Rules, Timer, control


def waking(n, mode, *, rate, service):
    wake = Choice({"wake": (n + 1, "busy"), "sleep on": (n + 1, "idle")})
    yield Rate(rate, wake if mode == "idle" else (n + 1, mode))
    if mode == "busy":
        yield Timer("service", service, (n - 1, "busy" if n > 1 else "idle"))


def sleeper(service, rate=0.7):
    parameters = {"rate": rate, "service": service}
    return Rules(waking, (0, "idle"), parameters=parameters, serving=lambda n, mode: mode == "busy")


def number(n, *others):
    return n


def speeds(room=math.inf, slow=0.8, fast=2.0, unit=1.0):
    def rules(n, mode):
        def choice(k):
            return Choice({"stay": (k, mode), "change": (k, "fast" if mode == "slow" else "slow")})

        yield Rate(1 / unit, choice(min(n + 1, room)))
        if n:
            yield Rate((slow if mode == "slow" else fast) / unit, choice(n - 1))

    return Rules(rules, (0, "slow"))


def running(n, mode):
    return n + 8 * (mode == "fast")


@pytest.mark.parametrize(
    ("service", "rate", "price"),
    [
        (LogNormal(1, 2), 0.7, 200),
        (Pareto(2.5, 1), 0.7, 200),
        (Deterministic(1), 0.3, 30),
        (Erlang(3, 1), 0.99, 5000),
        (Exponential(1), 0.5, 1e5),
    ],
)
def test_when_to_wake_is_as_heyman_found(service, rate, price):
    """Heyman, "Optimal Operating Policies for M/G/1 Queuing Systems". The first row costs 11.81666666667."""
    thresholds = np.arange(1, 1000)
    plain = rate + rate**2 * (1 + service.scv) / (2 * (1 - rate))
    costs = plain + (thresholds - 1) / 2 + price * rate * (1 - rate) / thresholds
    best = control(sleeper(service, rate), cost=lambda n, mode: n, prices={"wake": price})
    assert abs(best.cost - costs.min()) <= best.error <= 1e-9 * best.cost
    last = int(costs.argmin())
    assert f"idle: sleep on for n <= {last - 1}, wake for n >= {last}" in repr(best)
    assert best.decisions.to_dict("split")["data"] == [
        ["idle", "arrival", "sleep on", 0, last - 1],
        ["idle", "arrival", "wake", last, math.inf],
    ]
    assert [best.choice((n, "idle")) for n in (last - 1, last, 10**7)] == ["sleep on", "wake", "wake"]


@pytest.mark.parametrize(("room", "unit"), [(math.inf, 1), (math.inf, 1e-9), (math.inf, 1e9), (2000, 1)])
def test_two_speeds_meet_value_iteration(room, unit):
    best = control(speeds(room, unit=unit), running, {"change": 5 * unit})
    assert best.cost == pytest.approx(5.2696694375, abs=1e-10)
    assert [best.choice((n, "slow"), "arrival") for n in (3, 4, 1000)] == ["stay", "change", "change"]
    assert [best.choice((n, "fast"), "departure") for n in (1, 2, 1000)] == ["change", "stay", "stay"]


def admitting(service):
    def rules(n):
        yield Rate(1.5, Choice({"admit": n + 1, "refuse": n}))
        if n:
            yield Timer("service", service, n - 1)

    return Rules(rules, 0)


@pytest.mark.parametrize("reward", [0.5, 20, 1e6])
def test_admission_to_an_overloaded_server_is_as_naor_found(reward):
    def cost(room):
        shares = 1.5 ** np.arange(room + 1.0) / (1.5 ** np.arange(room + 1.0)).sum()
        return shares @ np.arange(room + 1) - reward * (1 - shares[0])

    room = min(range(100), key=cost)
    best = control(admitting(Exponential(1)), number, {"admit": -reward})
    assert best.cost == pytest.approx(cost(room), rel=1e-11, abs=1e-12)
    assert best.decisions.values[-1].tolist() == ["arrival", "refuse", room, math.inf]


def test_admission_of_renewal_arrivals_is_the_best_room():
    def rules(n, room=None):
        admit = Choice({"admit": n + 1, "refuse": n}) if room is None else min(n + 1, room)
        return [Timer("arrival", Gamma(2.5, 0.8), admit), Rate(min(n, 1), max(n - 1, 0))]

    rooms = [Rules(rules, 0, parameters={"room": room}).solve() for room in range(1, 12)]
    least = min(result.number.mean + 30 / 0.8 * result.blocking_probability for result in rooms)
    assert control(Rules(rules, 0), number, {"refuse": 30}).cost == pytest.approx(least, rel=1e-11)


def test_free_changes_turn_on_a_server_for_each_customer():
    def rules(n, servers):
        def choice(k):
            return Choice({f"{count} on": (k, count) for count in range(4)})

        yield Rate(2, choice(n + 1))
        yield Rate(min(n, servers), choice(max(n - 1, 0)))

    # M/M/3 at 2 erlangs has 26 / 9 present, and 2 servers at work.
    assert control(Rules(rules, (0, 0)), lambda n, servers: n + 2 * servers).cost == pytest.approx(
        26 / 9 + 4, rel=1e-11
    )


def test_batches_have_the_control_limit_of_deb_and_serfozo():
    def rules(n, size, least=None):
        def begin(k):
            options = {"wait": (k, 0)} | {f"serve {each}": (k, each) for each in range(1, min(k, 5) + 1)}
            return Choice(options) if least is None else (k, min(k, 5) * (k >= least))

        yield Rate(2, (n + 1, size) if size else begin(n + 1))
        if size:
            yield Timer("service", Deterministic(1.5), begin(n - size))

    limits = [Rules(rules, (0, 0), parameters={"least": least}).solve() for least in range(1, 7)]
    least = min(result.number.mean + 4 * result.rates["service"] for result in limits)
    assert control(Rules(rules, (0, 0)), number, {"service": 4}).cost == pytest.approx(least, rel=1e-10)


def test_the_dearer_class_goes_first():
    def rules(n, cheap, serving):
        def begin(k, a):
            return Choice({name: (k, a, name) for name, there in [("cheap", a), ("dear", k - a)] if there})

        yield Rate(0.1, (n + 1, cheap + 1, serving or "cheap"))
        yield Rate(0.15, (n + 1, cheap, serving or "dear"))
        if n:
            yield Rate(1, begin(n - 1, cheap - (serving == "cheap")) if n > 1 else (0, 0, ""))

    best = control(Rules(rules, (0, 0, "")), lambda n, cheap, serving: 3 * (n - cheap) + cheap)
    by_cobham = 3 * 0.15 * (1 + 0.25 / 0.85) + 0.1 * (1 + 0.25 / 0.85 / 0.75)
    assert abs(best.cost - by_cobham) <= best.error < 1e-8
    with pytest.raises(chains.LimitError, match="only the levels below"):
        best.choice((1000, 500, "dear"))


def test_a_threshold_that_is_all_but_never_reached_is_found():
    """At the slow speed h(n + 1) - h(n) is about (n + 1) / 0.5, and the fast one saves half of that per unit time."""
    best = control(speeds(slow=1.5), lambda n, mode: n + 200 * (mode == "fast"), {"change": 1e-3})
    assert best.cost == pytest.approx(2, rel=1e-11)
    assert [best.choice((n, "slow"), "arrival") for n in (190, 210)] == ["stay", "change"]


@pytest.mark.long
def test_a_cheap_stretch_far_above_the_first_cut_is_found(monkeypatch):
    monkeypatch.setattr("chains.decisions.stage._CHEAP_STATES", 1000)

    def rules(n):
        yield Rate(1, Choice({"refuse": n, "admit": n + 1}))
        yield Rate(0.01 * (n > 0), max(n - 1, 0))

    best = control(Rules(rules, 0), lambda n: 1 - math.exp(-(((n - 300) / 50) ** 2)))
    assert best.cost < 1e-4
    assert best.result.number.mean == pytest.approx(300, abs=0.1)


def two_queues(n, mode, *, load):
    """One is chosen at the start, for good."""
    if mode == "new":
        return Rate(1, Choice({"gamble": {(0, "a"): 1 - 1e-6, (0, "over"): 1e-6}, "b": (0, "b"), "a": (0, "a")}))
    return [Rate({"a": 0.5, "b": load, "over": 1.2}[mode], (n + 1, mode)), Rate(min(n, 1), (max(n - 1, 0), mode))]


@pytest.mark.parametrize(("load", "rent"), [(0.99, 80), (0.9, 7.99999), (0.9, 8.00001)])
def test_a_closed_class_that_the_cut_flatters_is_not_taken(load, rent):
    best = control(Rules(two_queues, (0, "new"), parameters={"load": load}), lambda n, mode: n + rent * (mode != "b"))
    assert abs(best.cost - min(1 + rent, load / (1 - load))) <= best.error < 1e-8


@pytest.mark.parametrize(
    ("cost", "prices", "least"),
    [
        (lambda n, mode: 1e-5 * n, {"sale a": -1.97, "sale b": -1}, 99e-5 - 0.99),
        (lambda n, mode: 1.5 if mode == "a" else 100 * (n == 0), None, 1),
        (lambda n, mode: 0 if mode == "a" else 50 - n, None, 50 - 99),
    ],
)
def test_a_policy_that_the_cut_harms_is_not_passed_over(cost, prices, least):
    def rules(n, mode):
        yield Rate(0.5 if mode == "a" else 0.99, (n + 1, mode))
        if n:
            yield Rate(1, (n - 1, mode) if n > 1 else Choice({"a": (0, "a"), "b": (0, "b")}), f"sale {mode}")

    best = control(Rules(rules, (0, "a")), cost, prices)
    assert abs(best.cost - least) <= best.error < 1e-8


def test_a_falling_cost_is_fine_where_no_policy_gets_far():
    def rules(n):
        return [Rate(100, Choice({"refuse": n, "admit": n + 1})), Rate(n, max(n - 1, 0))]

    assert control(Rules(rules, 0), lambda n: -n, {"admit": 0.5}).cost == pytest.approx(-50, rel=1e-10)


def test_an_option_that_comes_back_far_up_is_found():
    """The fast speed saves about 1.2 n / 0.2 per unit time where the server is slow, and costs n^2 / 20."""
    best = control(speeds(slow=1.2, fast=2.4), lambda n, mode: n + (mode == "fast") * n * n / 20, {"change": 1e-6})
    assert [best.choice((n, "slow"), "arrival") for n in (100, 140, 10**5)] == ["change", "stay", "stay"]


def test_an_unnamed_rate_keeps_its_label_where_another_has_no_choice():
    def rules(n):
        yield Rate(0.5, Choice({"admit 1": n + 1, "refuse 1": n}) if n >= 2 else n + 1)
        yield Rate(0.5, Choice({"admit 2": n + 1, "refuse 2": n}))
        yield Rate(min(n, 1), max(n - 1, 0))

    table = control(Rules(rules, 0), number, {"refuse 1": 30, "refuse 2": 5}).decisions
    assert set(table.option[table.event == "arrival 2"]) == {"admit 2", "refuse 2"}


def test_losing_customers_pays_only_where_the_room_is_real():
    def cost(n, mode):
        return n / 100 + 8 * (mode == "fast")

    assert control(speeds(60), cost, {"change": 5}).result.modes.get("fast", 0) == 0
    # The fast speed must make up for an excess of 0.2, which takes a sixth of the time.
    assert control(speeds(), cost, {"change": 5}).result.modes["fast"] >= 1 / 6


def test_ties_go_to_the_first_option():
    for first, second in ("left", "right"), ("right", "left"):

        def rules(n, side, first=first, second=second):
            yield Rate(0.5, Choice({first: (n + 1, first), second: (n + 1, second)}))
            yield Rate(min(n, 1), (max(n - 1, 0), side))

        assert set(control(Rules(rules, (0, "left")), number).decisions.option) == {first}


def test_a_tie_in_no_time_is_not_taken():
    def rules(n, mode):
        if mode == "think":
            options = {"again": (n, "think"), "wake": (n, "busy"), "sleep": (n, "idle")}
            return Timer("think", Deterministic(0), Choice(options))
        arrival = Rate(0.7, (n + 1, "think" if mode == "idle" else mode))
        return [arrival, Rate(mode == "busy", (max(n - 1, 0), "busy" if n > 1 else "idle"))]

    assert control(Rules(rules, (0, "idle")), number, {"wake": 200}).cost == pytest.approx(11, rel=1e-10)


def test_a_dear_way_to_stay_finite_beats_a_cheap_one_that_climbs():
    def rules(n, mode):
        if mode == "new":
            return Rate(1, Choice({"open": (0, "open"), "limit": (0, "limited")}))
        return [Rate(2, (n + 1 if mode == "open" else 1, mode)), Rate(1, (max(n - 1, 0), mode))]

    assert control(Rules(rules, (0, "new")), lambda n, mode: n + 150 * (mode == "limited")).cost == pytest.approx(
        150 + 2 / 3, rel=1e-11
    )


def test_the_answer_is_an_ordinary_model():
    best = cloudpickle.loads(cloudpickle.dumps(control(sleeper(Erlang(2, 1)), number, {"wake": 200})))
    policy = chains.NPolicy(0.7, Erlang(2, 1), 9)
    assert best.result.waiting_time.sf(20) == pytest.approx(policy.solve().waiting_time.sf(20), rel=1e-9)
    swept = chains.sweep(best.model, {"rate": [0.5, 0.6]}, ["number.mean"])["number.mean"]
    assert swept.tolist() == pytest.approx([4 + rate + 0.75 * rate**2 / (1 - rate) for rate in (0.5, 0.6)], rel=1e-10)
    assert chains.simulate(best.model, seed=1).number.mean == pytest.approx(4 + 0.7 + 0.3675 / 0.3, rel=0.03)
    assert "sleep on for n &lt;= 7" in best._repr_html_()


def test_the_picture_shows_the_runs():
    matplotlib.use("agg")
    ax = chains.plots.policy(control(sleeper(Erlang(2, 1)), number, {"wake": 200}), levels=20)
    assert [(bar.get_x(), bar.get_width()) for bar in ax.patches] == [(-0.5, 8), (7.5, 12)]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["sleep on", "wake"]
    matplotlib.pyplot.close(ax.figure)


def changing_law(n, mode):
    yield Rate(1, Choice({"slow": (n + 1, "slow"), "fast": (n + 1, "fast")}))
    if n:
        yield Timer("service", Exponential(1 if mode == "slow" else 0.3), (n - 1, mode))


def falling(n):
    return 1 - math.exp(-n) - math.sqrt(n) / 100


def thrashing(n):
    """The long run is spent at the top, which is all but never reached from the bottom."""
    yield Rate(1, min(n + 1, 400))
    yield Rate(4 if n < 60 else 0.2, Choice({"one": max(n - 1, 0), "two": max(n - 2, 0)}))


@pytest.mark.parametrize(
    ("job", "error", "message"),
    [
        (lambda: control(speeds(fast=0.9), running), chains.UnstableError, "no policy is stable.*rises by 0.1 "),
        (lambda: control(sleeper(Gamma(2.5, 1), 1.0), number), chains.UnstableError, "no policy.*does not fall"),
        (lambda: control(speeds(), lambda n, mode: mode == "fast"), chains.UnstableError, "cost does not grow"),
        (lambda: control(admitting(Exponential(1)), falling), chains.InvalidModelError, "keeps falling"),
        (lambda: control(admitting(Deterministic(1)), number), chains.InvalidModelError, "control.*its age"),
        (lambda: control(admitting(Erlang(2, 1)), number), chains.InvalidModelError, "control.*its age"),
        (lambda: control(Rules(changing_law, (0, "slow")), number), chains.InvalidModelError, "name of its own"),
        (lambda: control(Rules(thrashing, 0), number, {"two": 1}), chains.ConvergenceError, "rounding hides"),
        (lambda: speeds().solve(), chains.InvalidModelError, "chains.control"),
        (lambda: chains.simulate(speeds()), chains.InvalidModelError, "chains.control"),
        (lambda: control(speeds(), running, {"chnage": 5}), chains.InvalidModelError, "Did you mean 'change'"),
        (lambda: control(speeds(), running, {"change": math.nan}), chains.InvalidModelError, "finite number"),
        (lambda: control(speeds(), {"number.mean": 1}), chains.InvalidModelError, "function of the state"),
        (lambda: control(speeds(), lambda n, mode: 1 / n), chains.InvalidModelError, "the cost gives no number"),
        (lambda: control(speeds()), chains.InvalidModelError, "something to minimize"),
        (lambda: control(chains.NPolicy(0.5, Erlang(2, 1), 3), number), chains.InvalidModelError, "chains.optimize"),
        (lambda: control(speeds(9), running).choice((3, "slow")), chains.InvalidModelError, "arrival, departure"),
        (lambda: control(speeds(9), running).choice((30, "slow"), "departure"), chains.InvalidModelError, "no policy"),
        (lambda: control(speeds(9), running).choice(3), chains.InvalidModelError, "needs the fields"),
        (
            lambda: control(Rules(lambda n: Rate(1, Choice({"go": 0, "stay": n}), "go"), 0), prices={"go": 1}),
            chains.InvalidModelError,
            "rename one",
        ),
        (lambda: Choice({}), chains.InvalidModelError, "dict from names to targets"),
        (lambda: Choice({1: 0}), chains.InvalidModelError, "must be text"),
        (lambda: Choice({"a": Choice({"b": 0})}), chains.InvalidModelError, "all the options in one"),
    ],
)
def test_an_error_names_its_cause(job, error, message):
    with pytest.raises(error, match=message):
        job()
