"""Rules against a simulation in Ciw, and their cost as the number of levels grows."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import chains
from benchmarks.timing import Race, Table, best_time, duration

CUSTOMERS = 1_000_000


def n_policy(threshold: int) -> float:
    """The example of the manual."""

    def rules(n: int, mode: str) -> Iterator[Any]:
        yield chains.Rate(0.7, (n + 1, "setup" if mode == "idle" and n + 1 >= threshold else mode))
        if mode == "setup":
            yield chains.Timer("setup", chains.Deterministic(mean=2), (n, "busy"))
        if mode == "busy":
            yield chains.Timer("service", chains.LogNormal(mean=1, scv=2), (n - 1, "busy" if n > 1 else "idle"))

    return float(chains.Rules(rules, start=(0, "idle")).solve().number.mean)


def finite_room(capacity: int, service: Any) -> float:
    return float(chains.NPolicy(arrival_rate=1, service=service, threshold=4, capacity=capacity).solve().number.mean)


def two_speed(threshold: int) -> float:
    slow, fast = chains.Deterministic(mean=1.5), chains.Deterministic(mean=0.5)

    def rules(n: int, mode: str) -> Iterator[Any]:
        yield chains.Rate(0.7, (n + 1, mode))
        if n:
            following = "slow" if n == 1 else "fast" if n > threshold else mode
            yield chains.Timer("service", fast if mode == "fast" else slow, (n - 1, following))

    return float(chains.Rules(rules, start=(0, "slow")).solve().number.mean)


def plain_queue_in_ciw() -> None:
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.7)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[1],
    )
    ciw.seed(0)
    ciw.Simulation(network).simulate_until_max_customers(CUSTOMERS)


def main() -> None:
    growth = Table("Rules: cost by the number of levels", "model", "1,000 levels", "10,000 levels", "ratio")
    for name, job in {
        "N-policy, lognormal service": n_policy,
        "two speeds, constant service": two_speed,
        "finite room, constant service": partial(finite_room, service=chains.Deterministic(mean=1)),
        "finite room, lognormal service": partial(finite_room, service=chains.LogNormal(mean=1, scv=2)),
    }.items():
        small, large = best_time(partial(job, 1000)), best_time(partial(job, 10_000), warm_up=False)
        growth.row(name, duration(small), duration(large), f"{large / small:.1f}x")
    race = Race("Rules against simulation")
    theirs, ours = best_time(plain_queue_in_ciw, warm_up=False), best_time(partial(n_policy, 4))
    race.result("N-policy as rules", f"Ciw, {CUSTOMERS:,} customers of M/M/1", theirs, ours, 100)


if __name__ == "__main__":
    main()
