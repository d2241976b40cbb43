"""Right digits beside LINE, BuTools and most-queue, on a QBD whose answers are known exactly.

The chain is M/M/1 beside two phases that change nothing, so its level is geometric with the load as its ratio.
"""

import io
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import NamedTuple

import numpy as np
from line_solver.lib.thirdparty import smc
from line_solver.lib.thirdparty.butools import mam as butools
from most_queue.theory.matrix.qbd import QBDSolver

import mam
from benchmarks.timing import Table

FAR_LEVEL = 99


class Answers(NamedTuple):
    """`far` is the probability of `FAR_LEVEL`."""

    mean: float
    far: float


def blocks(load: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Down, local and up."""
    return np.eye(2), np.array([[-1.0, 1], [2, -2]]) - (1 + load) * np.eye(2), load * np.eye(2)


def _geometric(first: np.ndarray, R: np.ndarray) -> Answers:
    """From level 0 and R. The peers stop there, so the sums are ours, in their usual form."""
    first, R = np.ravel(first), np.asarray(R)
    total = np.linalg.inv(np.eye(2) - R)
    return Answers((first @ R @ total @ total).sum(), (first @ np.linalg.matrix_power(R, FAR_LEVEL)).sum())


def ours(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> Answers:
    level = mam.QBD(down, local, up).stationary().level
    return Answers(level.mean, level.pmf(FAR_LEVEL))


def line(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> Answers:
    masses = np.reshape(smc.qbd_pi(down, local + down, smc.qbd_cr(down, local, up)["R"]), (-1, 2)).sum(axis=1)
    return Answers(masses @ np.arange(len(masses)), masses[FAR_LEVEL] if len(masses) > FAR_LEVEL else 0.0)


def bu_tools(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> Answers:
    return _geometric(*butools.QBDSolve(*map(np.matrix, (down, local, up, local + down))))


def most_queue(down: np.ndarray, local: np.ndarray, up: np.ndarray) -> Answers:
    solver = QBDSolver(up, local, down, local + down, up, down)
    solver.solve()
    return _geometric(solver.pi0, solver.r)


def _outcome(solve: Callable[..., Answers], load: float, show: Callable[[Answers], str]) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught, redirect_stdout(io.StringIO()) as printed:
        try:
            answers = solve(*blocks(load))
        except Exception as error:  # noqa: BLE001  # BuTools raises the base class.
            return f"raises `{type(error).__name__}`"
    warned = bool(printed.getvalue()) or any(each.category in (UserWarning, RuntimeWarning) for each in caught)
    return show(answers) + ", with a warning" * warned


def main() -> None:
    solvers = {
        "mam": ours,
        "LINE `qbd_cr`, `qbd_pi`": line,
        "BuTools `QBDSolve`": bu_tools,
        "most-queue `QBDSolver`": most_queue,
    }
    table = Table("Accuracy on a QBD", "case", *solvers)

    def row(case: str, load: float, show: Callable[[Answers], str]) -> None:
        table.row(case, *(_outcome(solve, load, show) for solve in solvers.values()))

    for digits in 4, 8:
        load = 1 - 10.0**-digits
        row(
            f"relative error of the mean at load 1 - 1e-{digits}",
            load,
            lambda answers, mean=load / (1 - load): f"{abs(answers.mean / mean - 1):.0e}",
        )
    far = 0.5 ** (FAR_LEVEL + 1)
    row(f"relative error of a probability of {far:.0e}", 0.5, lambda answers: f"{abs(answers.far / far - 1):.0e}")
    for load in 1, 1.25:
        row(f"no steady state, at load {load}", load, lambda answers: f"a mean of {answers.mean:.3g}")


if __name__ == "__main__":
    main()
