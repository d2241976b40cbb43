"""Finite and level-dependent QBDs against a naive GTH, and against classical queues."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mam
from mam.structured import cuts
from tests.mam.structured.naive import by_level, gth, random_blocks, with_diagonal


def dense(rows):
    """Each row lists a level's blocks from the level below, if any, upward."""
    sizes = [len(row[0]) for row in rows]
    grid = [[np.zeros((size, other)) for other in sizes] for size in sizes]
    for level, row in enumerate(rows):
        grid[level][max(level - 1, 0) : level + 2] = row
    return np.block(grid), sizes


def assert_matches(chain, rows):
    matrix, sizes = dense(rows)
    expected, pi = by_level(gth(matrix), sizes), chain.stationary()
    for level, vector in enumerate(expected):
        assert_allclose(pi.vector(level), vector, rtol=1e-12)
    masses, levels = np.array([each.sum() for each in expected]), np.arange(len(rows))
    assert_allclose(pi.level.sf(levels), [masses[level + 1 :].sum() for level in levels], rtol=1e-12)
    assert pi.level.mean == pytest.approx(masses @ levels, rel=pi.error, abs=0)
    assert pi.level.var == pytest.approx(masses @ (levels - masses @ levels) ** 2, rel=1e-11)
    assert (pi.level.pmf(len(rows)), pi.level.ppf(1)) == (0, len(rows) - 1)
    assert_allclose(chain.truncate(len(rows)).matrix.toarray(), matrix, rtol=1e-13)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(2, 30), st.sampled_from([0.01, 1, 50]), st.booleans())
def test_finite_qbd(seed, phases, levels, load, discrete):
    blocks = random_blocks(np.random.default_rng(seed), phases, 3, load, density=0.5)
    down, local, up = with_diagonal(blocks / (2 * blocks.sum()), total=discrete)
    rows = [[local + down, up], *[[down, local, up]] * (levels - 2), [down, local + up]]
    assert_matches(mam.FiniteQBD(down, local, up, levels), rows)


def test_finite_qbd_with_ends_of_its_own():
    rng = np.random.default_rng(0)
    down, local, up = with_diagonal(rng.random((3, 3, 3)))
    bottom, top = with_diagonal([rng.random((3, 3)), up], 0), with_diagonal([down, rng.random((3, 3))])
    chain = mam.FiniteQBD(down, local, up, 4, boundary_local=bottom[0], top_local=top[1])
    assert_matches(chain, [bottom, [down, local, up], [down, local, up], top])


@pytest.mark.kernel
@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.lists(st.integers(1, 5), min_size=2, max_size=9), st.booleans())
def test_levels_of_any_sizes(seed, sizes, as_functions):
    rng = np.random.default_rng(seed)
    rows = [
        [10 ** -rng.uniform(0, 9, (size, other)) for other in sizes[max(k - 1, 0) : k + 2]]
        for k, size in enumerate(sizes)
    ]
    for k, row in enumerate(rows):
        np.fill_diagonal(row[min(k, 1)], 0)
        row[:] = with_diagonal(row, min(k, 1))
    down, up = [row[0] for row in rows[1:]], [row[-1] for row in rows[:-1]]
    local = [row[min(k, 1)] for k, row in enumerate(rows)]
    if as_functions:
        assert_matches(mam.LevelDependentQBD(lambda k: down[k - 1], local.__getitem__, up.__getitem__, len(rows)), rows)
    else:
        assert_matches(mam.LevelDependentQBD(down, local, up), rows)


def test_a_long_finite_queue_neither_overflows_nor_loses_its_rare_levels():
    level = mam.FiniteQBD(1, -3, 2, 100_000).stationary().level
    assert_allclose(level.pmf([99_999, 99_100]), [0.5, 2.0**-900], rtol=1e-12)
    assert (level.mean, level.var) == pytest.approx((99_998, 2), rel=1e-12)


def birth_death(down, up, horizon=None):
    return mam.LevelDependentQBD(down, lambda k: None, up, time="continuous", horizon=horizon)


@pytest.mark.parametrize("offered", [0.01, 3, 2000])
def test_infinitely_many_servers(offered):
    level, exact = birth_death(lambda k: k, lambda k: offered, 0).stationary().level, stats.poisson(offered)
    assert (level.mean, level.var) == pytest.approx((offered, offered), rel=1e-11)
    far = int(offered + 11 * offered**0.5 + 70)
    assert_allclose([level.pmf(far), level.sf(far)], [exact.pmf(far), exact.sf(far)], rtol=1e-10)
    assert level.ppf(0.999) == exact.ppf(0.999)


def test_retrials():
    """The orbit of M/M/1 with retrials at rate 0.3 each has mean load (load + arrival / 0.3) / (1 - load)."""
    pi = mam.LevelDependentQBD(
        lambda k: [[0, 0.3 * k], [0, 0]], lambda k: [[0, 0.9], [1, 0]], lambda k: [[0, 0], [0, 0.9]], time="continuous"
    ).stationary()
    assert pi.level.mean == pytest.approx(0.9 * (0.9 + 3) / 0.1, rel=1e-11)
    assert pi.error < 1e-10


def test_levels_that_widen():
    """Two stations in series with infinitely many servers hold independent Poisson numbers, of means 2 and 1."""
    chain = mam.LevelDependentQBD(
        lambda k: np.eye(k + 1, k) * 2 * np.arange(k, -1, -1)[:, None],
        lambda k: np.diag(np.arange(1.0, k + 1), -1),
        lambda k: 2 * np.eye(k + 1, k + 2, 1),
        time="continuous",
    )
    first = np.arange(6)
    assert_allclose(chain.stationary().vector(5), stats.poisson.pmf(first, 2) * stats.poisson.pmf(5 - first, 1), 1e-12)


def test_a_second_well_far_up_is_found():
    """Service slows down from level 100 to level 400, so that the mass lies round level 400."""

    def service(k):
        return 0.5 if 100 < k <= 400 else 2

    assert birth_death(service, lambda k: 1).stationary().level.mean == pytest.approx(400, rel=1e-11)


@pytest.mark.parametrize(("down", "up"), [(lambda k: 2.0**k, lambda k: 1), (lambda k: 2, lambda k: 1 / 2.0**k)])
def test_rates_that_would_overflow_before_the_horizon(down, up):
    weights = 0.5 ** np.arange(20).cumsum()
    level = birth_death(down, up).stationary().level
    assert_allclose(level.pmf(range(20)), weights / weights.sum(), rtol=1e-13)


@pytest.mark.long
def test_a_queue_that_is_overloaded_only_far_up_is_unstable(monkeypatch):
    monkeypatch.setattr(cuts, "_MOST_LEVELS", 40_000)
    with pytest.raises(mam.UnstableError, match="no steady state"):
        birth_death(lambda k: 2 if k < 1500 else 0.9, lambda k: 1, 1500).stationary()


@pytest.mark.parametrize(
    ("load", "error", "message"),
    [
        (1.1, mam.UnstableError, "drifts up"),
        (1, mam.UnstableError, "or not at all"),
        (0.9999, mam.LimitError, "use QBD"),
        (0.995, mam.ConvergenceError, "still changed"),
    ],
)
def test_a_chain_that_never_settles_gives_no_answer(monkeypatch, load, error, message):
    monkeypatch.setattr(cuts, "_MOST_LEVELS", 4096)
    with pytest.raises(error, match=message):
        birth_death(lambda k: 1, lambda k: load, 0).stationary()
