"""The best policy of a two-speed server, beside mdpsolver on the same chain.

Our time runs from the rule to the answer. Theirs is that of the solve alone, on lists that are ready.
"""

import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import mdpsolver

import chains
from benchmarks.timing import Race, Table, best_time, duration

ARRIVALS, SPEEDS, RUNNING, CHANGE = 1.0, {"slow": 0.8, "fast": 2.0}, 8, 5
_BY_VALUE_ITERATION = 5.2696694375


def two_speeds(n: int, mode: str, *, room: float) -> Iterator[Any]:
    def speeds(number: int) -> chains.Choice:
        return chains.Choice({"stay": (number, mode), "change": (number, "slow" if mode == "fast" else "fast")})

    yield chains.Rate(ARRIVALS, speeds(min(n + 1, room)))
    if n:
        yield chains.Rate(SPEEDS[mode], speeds(n - 1))


def ours(room: float) -> Any:
    model = chains.Rules(two_speeds, (0, "slow"), parameters={"room": room})
    best = chains.control(model, lambda n, mode: n + RUNNING * (mode == "fast"), {"change": CHANGE})
    assert abs(best.cost - _BY_VALUE_ITERATION) < 1e-9
    return best


def theirs(room: int, algorithm: str) -> float:
    """On the uniformized chain, whose state 2 n + mode is the one just after an event. The policy must be ours."""
    pace = ARRIVALS + max(SPEEDS.values())
    rewards, chances, columns = [], [], []
    for n in range(room + 1):
        for mode in range(2):
            rewards.append([-((n + RUNNING * new) / pace + CHANGE * (new != mode)) for new in range(2)])
            chances.append([])
            columns.append([])
            for new, speed in enumerate(SPEEDS.values()):
                row: dict[int, float] = {}
                for level, rate in (min(n + 1, room), ARRIVALS), (max(n - 1, 0), speed), (n, pace - ARRIVALS - speed):
                    row[2 * level + new] = row.get(2 * level + new, 0.0) + rate / pace
                chances[-1].append(list(row.values()))
                columns[-1].append(list(row))
    model = mdpsolver.model()
    model.mdp(rewards=rewards, tranMatProbs=chances, tranMatColumns=columns)
    start = time.process_time()
    model.solve(algorithm=algorithm, criterion="average", tolerance=1e-6, parallel=False)
    seconds = time.process_time() - start
    assert model.getPolicy()[:12] == [0, 0, 0, 1, 0, 1, 0, 1, 0, 1, 1, 1]
    return seconds


def wake(n: int, mode: str, *, service: Any) -> Iterator[Any]:
    choice = chains.Choice({"wake": (n + 1, "busy"), "sleep on": (n + 1, "idle")})
    yield chains.Rate(0.7, choice if mode == "idle" else (n + 1, mode))
    if mode == "busy":
        yield chains.Timer("service", service, (n - 1, "busy" if n > 1 else "idle"))


def main() -> None:
    race = Race("Two speeds, with room for 5,000")
    for algorithm in "mpi", "vi":
        rival = theirs(5000, algorithm)
        race.result("the best policy", f"mdpsolver, {algorithm}", rival, best_time(partial(ours, 5000)), 10)

    table = Table("From the rule to the best policy", "model", "time", "ratio")
    jobs = {f"two speeds, room for {room:,}": partial(ours, room) for room in (5000, 50_000)}
    jobs["two speeds, no limit"] = partial(ours, math.inf)
    for name, service in ("lognormal", chains.LogNormal(1, 2)), ("Pareto", chains.Pareto(2.5, 1)):
        model = chains.Rules(wake, (0, "idle"), parameters={"service": service})
        jobs[f"when to wake, {name} service"] = partial(chains.control, model, lambda n, mode: n, {"wake": 200})
    times = {name: best_time(job) for name, job in jobs.items()}
    for name, seconds in times.items():
        table.row(name, duration(seconds), f"{seconds / next(iter(times.values())):.2g}x")


if __name__ == "__main__":
    main()
