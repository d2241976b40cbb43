"""Finite chains beside QuantEcon and SciPy, and growth at ten times the states."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, gmres, spilu, splu, spsolve

import mam
from benchmarks.timing import Race, Table, best_time, duration, peak_megabytes

Solver = Callable[[scipy.sparse.csr_array], np.ndarray]


def tandem(side: int, arrival: float = 0.9) -> scipy.sparse.csr_array:
    """The generator of two queues in series, each with room for `side` - 1."""
    up, same = scipy.sparse.eye_array(side, k=1), scipy.sparse.eye_array(side)
    kron = scipy.sparse.kron
    rates = scipy.sparse.csr_array(
        arrival * kron(up, same, "csr") + kron(up.T, up, "csr") + 1.1 * kron(same, up.T, "csr")
    )
    return rates - scipy.sparse.diags_array(rates.sum(axis=1))


def birth_death(size: int) -> scipy.sparse.csr_array:
    rates = scipy.sparse.diags_array([1.0, 0.999], offsets=[-1, 1], shape=(size, size), format="csr")
    return rates - scipy.sparse.diags_array(rates.sum(axis=1))


def ours(matrix: np.ndarray | scipy.sparse.csr_array) -> np.ndarray:
    return mam.MarkovChain(matrix).stationary().probabilities


def _with_first_fixed(solve: Callable[[scipy.sparse.csc_array, np.ndarray], np.ndarray]) -> Solver:
    """Fixing the first probability keeps the system sparse, which a row of ones would not."""

    def stationary(generator: scipy.sparse.csr_array) -> np.ndarray:
        weights = np.append(1.0, solve(-generator[1:, 1:].T.tocsc(), generator[[0], 1:].toarray().ravel()))
        return weights / weights.sum()

    return stationary


def _lu(matrix: scipy.sparse.csc_array, right: np.ndarray) -> np.ndarray:
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve(right)


def _gmres(matrix: scipy.sparse.csc_array, right: np.ndarray) -> np.ndarray:
    factors = spilu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    return gmres(matrix, right, M=LinearOperator(matrix.shape, factors.solve), rtol=1e-11, restart=40, maxiter=5)[0]


def _time_if_right(solve: Solver, matrix: np.ndarray | scipy.sparse.csr_array, expected: np.ndarray) -> float:
    """The time of a rival, or inf if its answer is not ours."""
    answers = []
    seconds = best_time(lambda: answers.append(solve(matrix)), warm_up=False)
    return seconds if np.abs(answers[0] - expected).sum() < 1e-8 else np.inf


def races() -> None:
    from quantecon import gth_solve

    race = Race("Finite chains")
    dense = np.random.default_rng(0).random((2000, 2000))
    dense /= dense.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(ours(dense), gth_solve(dense), rtol=1e-12)
    theirs = best_time(lambda: gth_solve(dense), warm_up=False)
    race.result("dense chain, 2,000 states", "`quantecon.gth_solve`", theirs, best_time(lambda: ours(dense), 2), 8)

    job, generator = "tandem queue, a million states", tandem(1000)
    expected = ours(generator)
    seconds = best_time(lambda: ours(generator), warm_up=False)
    rivals = {"`spsolve`": spsolve, "`splu`": _lu, "GMRES with ILU": _gmres}
    times = {name: _time_if_right(_with_first_fixed(solve), generator, expected) for name, solve in rivals.items()}
    plain, better = times.pop("`spsolve`"), min(times, key=times.__getitem__)
    assert max(plain, times[better]) < np.inf, "the answers differ"
    race.result(job, "`spsolve`", plain, seconds, 3)
    race.result(job, f"{better}, which beats {max(times, key=times.__getitem__)}", times[better], seconds, 1.5)


def growth() -> None:
    table = Table("Growth with the states", "chain", "states", "time", "peak memory of the process", "the job needs")
    jobs = (
        (birth_death, (100_000, 1_000_000), "10x the time"),
        (tandem, (316, 1000), "up to 32x the time; under 2,500 MB"),
    )
    for build, sizes, need in jobs:
        for size in sizes:
            matrix = build(size)
            seconds = best_time(lambda matrix=matrix: ours(matrix))
            megabytes = peak_megabytes(f"from benchmarks.finite_chains import *; ours({build.__name__}({size}))")
            name, larger = build.__name__.replace("_", "-"), size == sizes[1]
            table.row(name, f"{matrix.shape[0]:,}", duration(seconds), f"{megabytes:,.0f} MB", need * larger)


def main() -> None:
    races()
    growth()


if __name__ == "__main__":
    main()
