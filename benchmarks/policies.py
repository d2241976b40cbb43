"""Sweeps and single solves of the policies, beside SciPy scripts and most-queue."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import chains
from benchmarks import scipy_scripts as scripts
from benchmarks.timing import Race, Table, best_time, duration, peak_megabytes

LOADS, THRESHOLDS = np.linspace(0.1, 0.95, 1000), range(1, 51)
GRID = {"arrival_rate": LOADS, "threshold": THRESHOLDS}
SERVICE, SETUP = chains.Erlang(k=2, mean=1), chains.Exponential(mean=2)
N_POLICY = chains.NPolicy(0.7, SERVICE, 4, SETUP)
_SAMPLE = 40


def _metrics(measure: str) -> list[str]:
    return [f"{measure}.mean", f"{measure}.sf(20)", f"{measure}.ppf(0.99)"]


class Job(NamedTuple):
    run: Callable[[], object]
    points: int


def _swept(model: Any, grid: dict[str, Any], metrics: Sequence[str]) -> tuple[Job, Any]:
    table = chains.sweep(model, grid, metrics, workers=1)
    assert (table.status == "ok").all(), table.message.unique()
    return Job(lambda: chains.sweep(model, grid, metrics, workers=1), len(table)), table


def _scripted(script: Callable[..., Any], table: Any, metrics: Sequence[str], sample: int = _SAMPLE) -> Job:
    """On points spread evenly through the grid. The answers must be ours."""
    rows = table.iloc[np.linspace(0, len(table) - 1, sample).astype(int)]
    points = list(zip(rows.iloc[:, 0], rows.iloc[:, 1], strict=True))
    np.testing.assert_allclose([script(*point) for point in points], rows[list(metrics)], rtol=1e-8, atol=1e-11)
    return Job(lambda: [script(*point) for point in points], sample)


def _per_point(*jobs: Job) -> list[float]:
    """The jobs take turns, so that a change in the machine's pace meets them all."""
    rounds = [[best_time(job.run, 0.2, warm_up=False) / job.points for job in jobs] for _ in range(8)]
    return np.min(rounds, axis=0).tolist()


def _most_queue(rate: float, threshold: int) -> float:
    from most_queue.theory.vacations.mg1_vacations import MG1NPolicyCalc

    calculator = MG1NPolicyCalc(big_n=threshold)
    calculator.set_sources(l=rate)
    calculator.set_servers(b=[1.0, 1.5, 3.0, 7.5])
    return rate * calculator.run().v[0]


def races() -> None:
    race, numbers = Race("Policies, per point, on one thread"), _metrics("number")
    ours, table = _swept(N_POLICY, GRID, numbers)
    theirs = _scripted(scripts.n_policy, table, numbers)
    race.result("50,000-point `NPolicy` sweep", "SciPy script", *_per_point(theirs, ours), 400)
    plain = chains.sweep(chains.NPolicy(0.7, SERVICE, 4), GRID, ["number.mean"])
    theirs = _scripted(lambda *point: [_most_queue(*point)], plain, ["number.mean"], 400)
    race.result("the same", "most-queue, moments only and no setup", *_per_point(theirs, ours), 1)

    resampled = functools.partial(scripts.resampled_nd_policy, work=8)
    for job, model, grid, metrics, script in [
        (
            "`TwoSpeed`",
            chains.TwoSpeed(0.7, chains.Erlang(2, 1.5), SERVICE, 4, SETUP),
            GRID,
            numbers,
            scripts.two_speed,
        ),
        (
            "`TwoStage`",
            chains.TwoStage(SERVICE, 2 / 3, 1, 4),
            {"interarrival.mean": 1 / LOADS, "threshold": range(2, 52)},
            _metrics("at_arrivals"),
            lambda gap, threshold: scripts.two_stage(1 / gap, threshold),
        ),
        (
            "`NDPolicy`",
            chains.NDPolicy(0.7, SERVICE, 4, 8),
            GRID,
            numbers,
            functools.partial(scripts.nd_policy, work=8),
        ),
        ("`NDPolicy`, resampled", chains.NDPolicy(0.7, SERVICE, 4, 8, resample=True), GRID, numbers, resampled),
        (
            "`NPolicy` with lognormal service",
            chains.NPolicy(0.7, chains.LogNormal(mean=1, scv=0.5), 4, SETUP),
            GRID,
            numbers,
            functools.partial(scripts.lognormal_n_policy, scv=0.5),
        ),
    ]:
        ours, table = _swept(model, grid, metrics)
        race.result(f"sweep of {job}", "SciPy script", *_per_point(_scripted(script, table, metrics), ours), 100)
    grid, work = {"arrival_rate": 2 * LOADS, "workload_threshold": range(1, 11)}, _metrics("workload")[:2]
    ours, table = _swept(chains.WorkloadPolicy(0.7, SERVICE, 4, 2, SETUP), grid, work)
    theirs = _scripted(scripts.workload_policy, table, work, 6)
    race.result("sweep of `WorkloadPolicy`", "SciPy script", *_per_point(theirs, ours), 100)

    points = list(itertools.product(LOADS[::111].tolist(), [1, 10, 25, 50]))
    theirs = Job(lambda: [scripts.n_policy(*point) for point in points], len(points))
    ours = Job(lambda: [chains.NPolicy(rate, SERVICE, n, SETUP).solve().number.mean for rate, n in points], len(points))
    race.result("one `solve()` and its mean", "SciPy script", *_per_point(theirs, ours), 20)


_MODELS = {
    "NPolicy": "NPolicy({load}, Erlang(2, 1), {threshold}, Exponential(2))",
    "TwoSpeed": "TwoSpeed({load}, Erlang(2, 1.5), Erlang(2, 1), {threshold}, Exponential(2))",
    "TwoStage": "TwoStage(Erlang(2, 1 / {load}), 2 / 3, 1, {threshold})",
    "NDPolicy": "NDPolicy({load}, Erlang(2, 1), {threshold}, 8)",
    "WorkloadPolicy": "WorkloadPolicy(2 * {load}, Erlang(2, 1), {threshold}, 2, Exponential(2))",
}


def _program(policy: str, load: float, threshold: int) -> str:
    measure = "workload" if policy == "WorkloadPolicy" else "number"
    model = _MODELS[policy].format(load=load, threshold=threshold)
    imports = f"from chains import Erlang, Exponential, {policy}"
    return f"{imports}\nx = {model}.solve().{measure}\nx.mean, x.sf(20), x.ppf(0.99)"


def growth() -> None:
    table = Table(
        "Growth of one solve with its mean, `sf(20)` and `ppf(0.99)`; memory is over that of a small model",
        *("policy", "threshold 1,000", "10,000", "memory", "load 0.999", "0.9999", "memory"),
    )
    for policy in _MODELS:
        cells, small = [], peak_megabytes(_program(policy, 0.7, 4))
        for cases in [(0.7, 1000), (0.7, 10_000)], [(0.999, 4), (0.9999, 4)]:
            programs = [_program(policy, *case) for case in cases]
            cells += [
                duration(best_time(functools.partial(exec, compile(each, "", "exec"), {}), 0.2)) for each in programs
            ]
            cells.append(f"{max(peak_megabytes(programs[1]) - small, 0):.0f} MB")
        table.row(f"`{policy}`", *cells)


def main() -> None:
    races()
    growth()


if __name__ == "__main__":
    main()
