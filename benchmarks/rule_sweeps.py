"""Sweeps of models that have no shortcut, beside the SciPy script for the N-policy with Erlang times.

The grids have 20 thresholds by 500 loads, and ask for the mean, a tail probability and a quantile.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import chains
from benchmarks import scipy_scripts as scripts
from benchmarks.timing import Race, Table, best_time, duration
from mam.regenerative.uniformization import forget_counts

LOADS, THRESHOLDS = np.linspace(0.1, 0.95, 500), range(1, 21)
METRICS = ["number.mean", "number.sf(20)", "number.ppf(0.99)"]
ERLANG, LOGNORMAL, SETUP = chains.Erlang(k=2, mean=1), chains.LogNormal(mean=1, scv=2), chains.Exponential(mean=2)
_SAMPLE = [(float(load), threshold) for load, threshold in zip(LOADS[12::25], THRESHOLDS, strict=True)]


def n_policy(n: int, mode: str, *, arrival_rate: float, threshold: int, service: Any, setup: Any) -> Iterator[Any]:
    yield chains.Rate(arrival_rate, (n + 1, "setup" if mode == "idle" and n + 1 >= threshold else mode))
    if mode == "setup":
        yield chains.Timer("setup", setup, (n, "busy"))
    if mode == "busy":
        yield chains.Timer("service", service, (n - 1, "busy" if n > 1 else "idle"))


def by_math(n: int, mode: str, *, arrival_rate: float, **others: Any) -> Iterator[Any]:
    return n_policy(n, mode, arrival_rate=math.exp(math.log(arrival_rate)), **others)


def two_stage(n: int, mode: str, *, gap: Any, threshold: int) -> Iterator[Any]:
    yield chains.Timer("arrival", gap, (n + 1, "fast" if n + 1 >= threshold else mode))
    if n:
        yield chains.Rate(1 if mode == "fast" else 2 / 3, (n - 1, mode if n > 1 else "slow"))


def impatient(n: int, *, arrival_rate: float, threshold: int) -> list[Any]:
    return [
        chains.Rate(arrival_rate * threshold, n + 1),
        chains.Rate(min(n, threshold) + 0.1 * max(n - threshold, 0), n - 1),
    ]


def as_rules(service: Any, rules: Callable[..., Any] = n_policy, rate: float = 0.7, threshold: int = 4) -> chains.Rules:
    parameters = {"arrival_rate": rate, "threshold": threshold, "service": service, "setup": SETUP}
    return chains.Rules(rules, (0, "idle"), parameters=parameters)


def bursty(rate: float) -> chains.MMPP:
    return chains.MMPP([[-0.1, 0.1], [0.2, -0.2]], [0.75 * rate, 1.5 * rate])


def script_point() -> float:
    return best_time(lambda: [scripts.n_policy(*point) for point in _SAMPLE], 0.2) / len(_SAMPLE)


def swept(model: Any, grid: dict[str, Any], like: Any = None) -> float:
    """The time of a point. The answers must be those of the model that this is `like`, over the same values."""
    grid = {"threshold": THRESHOLDS, **grid}

    def job() -> Any:
        forget_counts()
        return chains.sweep(model, grid, METRICS, workers=1)

    table = job()
    assert (table.status == "ok").all(), table.message.unique()
    if like is not None:
        other, name = like
        expected = chains.sweep(other, dict(zip(["threshold", name], grid.values(), strict=True)), METRICS)
        np.testing.assert_allclose(table[METRICS], expected[METRICS], rtol=1e-10)
    return best_time(job, 1.0, warm_up=False) / len(table)


def sweeps() -> None:
    race = Race("Sweeps without a shortcut, per point, on one thread")
    rates = {"arrival_rate": LOADS}

    def plain(service: Any) -> Any:
        return chains.NPolicy(0.7, service, 4, SETUP), "arrival_rate"

    def renewal(gap: Any) -> tuple[Any, ...]:
        model = chains.Rules(two_stage, (0, "slow"), parameters={"gap": gap, "threshold": 4})
        return model, {"gap.mean": 1 / LOADS}, (chains.TwoStage(gap, 2 / 3, 1, 4), "interarrival.mean")

    with_mmpp = chains.NPolicy(None, ERLANG, 4, SETUP, arrivals=bursty(0.7))
    for job, arguments, goal in [
        ("N-policy as `Rules`, Erlang service", (as_rules(ERLANG), rates, plain(ERLANG)), 30),
        ("the same, lognormal service", (as_rules(LOGNORMAL), rates, plain(LOGNORMAL)), 15),
        ("`NPolicy`, `capacity=50`", (chains.NPolicy(0.7, ERLANG, 4, SETUP, capacity=50), rates), 30),
        ("`NPolicy`, two-phase `MMPP`", (with_mmpp, {"arrivals": [*map(bursty, LOADS)]}), 15),
        ("threshold rule, constant gaps", renewal(chains.Deterministic(1)), 20),
        ("threshold rule, lognormal gaps", renewal(LOGNORMAL), 20),
    ]:
        ours = swept(*arguments)
        race.result(job, "SciPy script", script_point(), ours, goal)

    others = Table("Other forms of a sweep, per point", "job", "time", "SciPy script over it")
    few, fewer = {"threshold": [4, 16], **rates}, {"threshold": [4, 16], "arrival_rate": LOADS[::50]}
    for job, model, grid in [
        ("the shortcut of `NPolicy`", plain(ERLANG)[0], rates),
        ("a rule that calls `math.exp` on the rate", as_rules(ERLANG, by_math), few),
        (
            "a function that builds each `MMPP`",
            lambda threshold, arrival_rate: with_mmpp.replaced(
                {"threshold": threshold, "arrivals": bursty(arrival_rate)}
            ),
            few,
        ),
        (
            "impatient customers: a cut for each point",
            chains.Rules(impatient, 0, parameters={"arrival_rate": 1.0, "threshold": 4}),
            fewer,
        ),
    ]:
        time = swept(model, grid)
        others.row(job, duration(time), f"{float(f'{script_point() / time:.2g}'):g}x")


def single_solves() -> None:
    race = Race("Single solves")

    def solves() -> list[float]:
        return [as_rules(ERLANG, n_policy, *point).solve().number.mean for point in _SAMPLE]

    race.result(
        "a new small `Rules`, and its mean", "SciPy script", script_point(), best_time(solves) / len(_SAMPLE), 1
    )
    room = chains.NPolicy(1, LOGNORMAL, 4, capacity=10_000)
    race.result(
        "room for 10,000, lognormal service", "100 script points", 100 * script_point(), best_time(room.solve), 1
    )

    def workload(metrics: list[str]) -> list[float]:
        result = chains.WorkloadPolicy(0.7, LOGNORMAL, 10, 2, SETUP).solve()
        return [result[metric] for metric in metrics]

    table = Table("`WorkloadPolicy` with lognormal work", "metrics", "time", "in script points")
    metrics = [metric.replace("number", "workload") for metric in METRICS]
    for name, count in ("the mean", 1), ("and a tail probability", 2), ("and a quantile", 3):
        time = best_time(partial(workload, metrics[:count]), 0.5)
        table.row(name, duration(time), f"{time / script_point():.2g}")


def main() -> None:
    sweeps()
    single_solves()


if __name__ == "__main__":
    main()
