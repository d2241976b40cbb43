"""The 99% wait, from the model to the answer, beside the time for the mean number of the same rule."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import chains
from benchmarks.timing import Table, best_time, duration


def sleeping(n: int, mode: str, *, service: Any) -> Iterator[Any]:
    yield chains.Rate(0.7, (n + 1, "setup" if mode == "idle" and n + 1 >= 4 else mode))
    if mode == "setup":
        yield chains.Timer("setup", chains.Exponential(2), (n, "busy"))
    if mode == "busy":
        yield chains.Timer("service", service, (n - 1, "busy" if n > 1 else "idle"))


def impatient(n: int) -> Iterator[Any]:
    yield chains.Rate(490, n + 1)
    if n:
        yield chains.Rate(min(n, 500), n - 1)
    if n > 500:
        yield chains.Rate(0.5 * (n - 500), n - 1, "abandon")


def giving_up(n: int) -> Iterator[Any]:
    yield chains.Rate(0.6, min(n + 1, 14))
    if n:
        yield chains.Timer("service", chains.Gamma(2.5, 1), n - 1)
    if n > 1:
        yield chains.Rate(0.3 * (n - 1), n - 1, "abandon")


def as_rules(service: Any) -> chains.Rules:
    return chains.Rules(sleeping, (0, "idle"), parameters={"service": service}, serving=lambda n, mode: mode == "busy")


def quantile(model: Any) -> float:
    return float(model.solve().waiting_time.ppf(0.99))


def main() -> None:
    erlang = chains.Erlang(2, 1)
    measured = chains.Empirical(np.random.default_rng(1).gamma(2, 0.5, 400).round(2))
    bursty = chains.MMPP([[-1, 1], [2, -2]], [0.3, 1.5])
    heavy = chains.LogNormal(1, 2)
    batch = {1: 0.5, 3: 0.5}
    vacation = chains.Gamma(2.5, 3)
    usual = best_time(lambda: as_rules(erlang).solve().number.mean)
    costs = Table(f"The 99% wait, beside {duration(usual)} for the mean number", "model", "time", "ratio", "goal")
    for name, model, goal in [
        ("NPolicy, Erlang service", chains.NPolicy(0.7, erlang, 4, chains.Exponential(2)), "10 ms"),
        ("the same as Rules", as_rules(erlang), "50 ms"),
        ("NPolicy, 400 measured times", chains.NPolicy(0.7, measured, 4, chains.Exponential(2)), "200 ms"),
        ("the same with no setup", chains.NPolicy(0.7, measured, 4), "200 ms"),
        ("M/M/500 with impatience", chains.Rules(impatient, 0, serving=lambda n: min(n, 500)), "1 s"),
        ("gamma service with impatience, room for 14", chains.Rules(giving_up, 0, serving=lambda n: n > 0), ""),
        ("NPolicy, lognormal service, MMPP", chains.NPolicy(None, heavy, 4, arrivals=bursty), ""),
        ("TwoSpeed, gamma service, threshold 100", chains.TwoSpeed(0.8, chains.Gamma(2.5, 1.3), erlang, 100), ""),
        ("NPolicy, lognormal service, threshold 5,000", chains.NPolicy(0.7, heavy, 5000), ""),
        ("the same, threshold 1,000,000", chains.NPolicy(0.7, heavy, 1_000_000), ""),
        ("NDPolicy, batches of 1 or 3, threshold 2,000", chains.NDPolicy(0.3, heavy, 2000, batch=batch), ""),
        ("the same with gamma vacations", chains.NDPolicy(0.3, heavy, 2000, batch=batch, vacation=vacation), ""),
        ("TwoStage, Pareto gaps, load 0.99999", chains.TwoStage(chains.Pareto(1.5, 1), 0.5, 1.00001, 10), ""),
    ]:
        time = best_time(partial(quantile, model))
        costs.row(name, duration(time), f"{time / usual:.1f}x", goal)


if __name__ == "__main__":
    main()
