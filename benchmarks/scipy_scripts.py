"""What one would write with SciPy alone: build a truncated matrix, and call `spsolve`.

Each script cuts its matrix where the load allows, for answers within 1e-9, and returns the mean, the chance to exceed
20 and, for a number of customers, the 99% quantile. Services are Erlang-2 and setups exponential by default.
"""

import math

import numpy as np
from scipy import integrate, sparse, special, stats
from scipy.sparse.linalg import spsolve

Answers = tuple[float, ...]
_NODES, _WEIGHTS = special.roots_legendre(40)


def _erlang_counts(k: int, mean: float) -> np.ndarray:
    """The law of the Poisson events, `mean` on average, during an Erlang time."""
    more = mean / (mean + k)
    n = np.arange(int(-(30 + 2 * k) / math.log(more)) + 2)
    return special.binom(n + k - 1, n) * more**n * (1 - more) ** k


def _levels(threshold: float, load: float) -> int:
    return int(threshold + 50 + 20 / (1 - load))


def _balanced(generator: sparse.sparray) -> np.ndarray:
    """Fixing the first probability keeps the system sparse. Only the rates off the diagonal matter."""
    flows = (generator - sparse.diags_array(generator.sum(axis=1))).T.tocsc()
    weights = np.append(1.0, spsolve(flows[1:, 1:], -flows[1:, [0]].toarray().ravel()))
    return weights / weights.sum()


def _band(law: np.ndarray, first: int, size: int, direction: int = 1) -> sparse.csr_array:
    """Moves by first + direction * k, with probability law[k]."""
    law = law[: size - 1]
    return sparse.diags_array(list(law), offsets=first + direction * np.arange(len(law)), shape=(size, size)).tocsr()


def _row(law: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array(np.pad(law, (0, size))[None, :size])


def _answers(pi: np.ndarray) -> Answers:
    return pi @ np.arange(len(pi)), pi[21:].sum(), np.searchsorted(pi.cumsum(), 0.99)


def _start_up(service: np.ndarray, behind_first: np.ndarray, size: int) -> Answers:
    first = _row(np.convolve(behind_first, service), size)
    return _answers(_balanced(sparse.vstack([first, _band(service, -1, size)[1:]])))


def n_policy(rate: float, threshold: int) -> Answers:
    """Service of mean 1, setup of mean 2."""
    behind_first = np.append(np.zeros(threshold - 1), _erlang_counts(1, 2 * rate))
    return _start_up(_erlang_counts(2, rate), behind_first, _levels(threshold, rate))


def lognormal_n_policy(rate: float, threshold: int, scv: float) -> Answers:
    sigma, n = math.sqrt(math.log1p(scv)), np.arange(int(20 + 200 * rate))
    log_factorials = special.gammaln(n + 1)

    def counts(z: float) -> np.ndarray:
        mean = rate * math.exp(sigma * z - sigma**2 / 2)
        return np.exp(n * math.log(mean) - mean - log_factorials - z * z / 2) / math.sqrt(2 * math.pi)

    service = integrate.quad_vec(counts, -8, 9, epsabs=1e-14, epsrel=1e-12)[0]
    behind_first = np.append(np.zeros(threshold - 1), _erlang_counts(1, 2 * rate))
    return _start_up(service, behind_first, _levels(threshold, rate) + len(n))


def resampled_nd_policy(rate: float, threshold: int, work: float) -> Answers:
    """The paper's chain."""
    undecided = np.append(1.0, stats.gamma.cdf(work, 2 * np.arange(1, threshold), scale=0.5))
    return _start_up(_erlang_counts(2, rate), -np.diff(undecided, append=0.0), _levels(threshold, rate))


def nd_policy(rate: float, threshold: int, work: float) -> Answers:
    """The true queue. Job j of a start-up ends at a gamma time, here within `work`, and leaves the later ones."""
    size, service = _levels(threshold, rate), _erlang_counts(2, rate)
    times, weights = (_NODES + 1) * work / 2, _WEIGHTS * work / 2
    jobs, arrivals = np.arange(1, threshold), stats.poisson.pmf(np.arange(50), rate * times[:, None])
    ending = weights[:, None] * stats.gamma.pdf(times[:, None], 2 * jobs, scale=0.5)
    at_least = stats.poisson.sf(2 * np.arange(threshold) - 1, 2 * (work - times[:, None]))
    fitting = -np.diff(at_least, axis=1) * (ending.cumsum(axis=1) - ending)[:, ::-1] + (
        ending[:, ::-1] * at_least[:, :-1]
    )
    left = np.zeros(size + 50)
    for behind, counts in enumerate(fitting.T @ arrivals, start=1):
        left[behind : behind + 50] += counts
    within = ending.sum(axis=1) @ arrivals
    landing = np.convolve(within + (np.arange(50) == 0), service) - np.pad(within, (0, len(service) - 1))
    pi = _balanced(sparse.vstack([_row(landing, size), _band(service, -1, size)[1:]]))
    pi += pi[0] * left[:size]
    return _answers(pi / pi.sum())


def two_speed(rate: float, threshold: int) -> Answers:
    """Regular service of mean 1.5, fast service of mean 1, setup of mean 2."""
    size, fast = _levels(threshold, rate) + 20, _erlang_counts(2, rate)
    regular, bridge = _band(_erlang_counts(2, 1.5 * rate), -1, size), np.convolve(fast, _erlang_counts(1, 2 * rate))
    below = sparse.diags_array(1.0 * (np.arange(size) < threshold))
    regular = below @ sparse.vstack([regular[[1]], regular[1:]])
    entering = sparse.vstack([(sparse.eye_array(size) - below) @ _band(bridge, -1, size), _band(fast, -1, size)[1:]])
    staying = sparse.vstack([regular, sparse.csr_array((size - 1, size))]) + entering[:, [0]] @ sparse.eye_array(
        1, size
    )
    pi = _balanced(sparse.hstack([staying, entering[:, 1:]]))
    return _answers(pi[:size] + np.append(0.0, pi[size:]))


def two_stage(load: float, threshold: int) -> Answers:
    """What arrivals find. Interarrival times have mean 1 / load, and the service rates are 2/3 and 1."""
    size = _levels(threshold, load)
    regular = _band(_erlang_counts(2, 2 / 3 / load), 1, size + 1, -1)[: threshold - 1, :threshold]
    fast = _band(_erlang_counts(2, 1 / load), 1, size + 1, -1)[np.append(threshold - 1, np.arange(1, size)), 1:size]
    moves = sparse.block_diag([regular[:, 1:], fast], format="csr")
    emptying = sparse.csr_array(np.append(np.maximum(1 - moves.sum(axis=1)[:-1], 0.0), 0.0)[:, None])
    pi = _balanced(sparse.hstack([emptying, moves]))
    return _answers(np.pad(pi[:threshold], (0, size - threshold)) + np.append(0.0, pi[threshold:]))


def _workload_lattice(rate: float, threshold: int, cells: int) -> np.ndarray:
    """Work pours in through two rising phases while the clock stands still. Modes: regular, setup, fast."""
    size, kron = cells * int(threshold + 30 + 18 / (1 - rate / 2)), sparse.kron
    up, modes, tripping = sparse.eye_array(size, k=1), np.eye(3), np.arange(size) == cells * threshold
    phases = np.array([[0, rate, 0], [0, 0, 2], [2, 0, 0]])
    falling, rising = np.diag([1.0, 0, 0]), np.diag([0, 1.0, 1])
    tripped = kron(sparse.diags_array(1.0 * tripping) @ up, np.kron([[-1, 1, 0], [0, 0, 0], [0, 0, 0]], rising))
    emptied = kron(
        sparse.eye_array(size, 1, k=-1) @ sparse.eye_array(1, size),
        np.kron([[0, 0, 0], [1, -1, 0], [2, 0, -2]], falling),
    )
    generator = kron(
        sparse.eye_array(size), np.kron(modes, phases) + np.kron([[0, 0, 0], [0, 0, 0.5], [0, 0, 0]], falling)
    ) + cells * (
        kron(up, np.kron(modes, rising)) + kron(up.T, np.kron(np.diag([1, 1, 2]), falling)) + tripped + emptied
    )
    pi = _balanced(generator.tocsr())[::3].reshape(size, 3).sum(axis=1)
    return np.array([pi @ np.arange(size) / cells, pi[20 * cells + 1 :].sum()]) / pi.sum()


def workload_policy(rate: float, threshold: int) -> Answers:
    """Speed 2 and a setup of mean 2, by Richardson's extrapolation from ever finer lattices."""
    cells = np.array([4, 6, 8, 12, 16, 24, 32, 48])
    mean, beyond = np.array([_workload_lattice(rate, threshold, each) for each in cells]).T
    at_zero = np.polyfit(1 / cells, np.column_stack([mean, np.log(beyond)]), len(cells) - 1)[-1]
    return at_zero[0], math.exp(at_zero[1])
