"""The forms in which blocks may come, and the error for each kind of fault."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import mam

DOWN, LOCAL, UP = np.diag([2.0, 3.0]), np.array([[-4.0, 1], [2, -6]]), np.array([[0.5, 0.5], [0, 1]])
ZERO = LOCAL + DOWN
STABLE = mam.QBD(2, -3, 1)


def changed(block, row, column, value):
    block = np.array(block)
    block[row, column] = value
    return block


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, np.asfortranarray, np.float32, np.matrix, scipy.sparse.csr_array, pd.DataFrame],
)
def test_forms_of_a_block(form):
    down, local, up, zero = map(form, (DOWN, LOCAL, UP, ZERO))
    expected = mam.QBD(DOWN, LOCAL, UP).stationary().vector(range(3))
    for chain in (
        mam.QBD(down, local, up, zero),
        mam.QBD(down, local, up, zero, up, down),
        mam.MG1Type((down, local, up), iter([zero, up])),
        mam.GM1Type([up, local, down], [zero, down]),
        mam.FiniteQBD(down, local, up, 100),
        mam.LevelDependentQBD(lambda k: down, lambda k: local if k else zero, lambda k: up, horizon=0),
    ):
        assert_allclose(chain.stationary().vector(range(3)), expected, rtol=1e-13)


def test_rounding_in_row_sums():
    assert mam.QBD(0.94, 0, 0.06).stationary().level.pmf(0) == pytest.approx(1 - 6 / 94, rel=1e-14)
    with pytest.warns(UserWarning, match="row 0 of the sum of A sums to 0.999999, not 1"):
        chain = mam.MG1Type([0.666666, 0, 0.333333])
    assert chain.stationary().level.mean == pytest.approx(1, rel=1e-14)


@pytest.mark.parametrize(("value", "shown"), [(np.nan, "NaN"), (np.inf, "inf"), (-0.5, "-0.5")])
@pytest.mark.parametrize(
    ("build", "names"),
    [
        (mam.QBD, ["down", "local", "up", "boundary_local", "boundary_up", "boundary_down"]),
        (
            lambda d, m, u, z, v, e: mam.MG1Type([d, m, u], [z, v], boundary_down=e),
            ["A[0]", "A[1]", "A[2]", "B[0]", "B[1]", "boundary_down"],
        ),
        (
            lambda d, m, u, z, v, e: mam.GM1Type([u, m, d], [z, e], boundary_up=v),
            ["A[2]", "A[1]", "A[0]", "B[0]", "boundary_up", "B[1]"],
        ),
        (
            lambda d, m, u, z, v, e: mam.FiniteQBD(d, m, u, 9, boundary_local=z),
            ["down", "local", "up", "boundary_local"],
        ),
        (
            lambda d, m, u, z, v, e: mam.LevelDependentQBD([e, d], [z, m, LOCAL + UP], [v, u]),
            ["down[1]", "local[1]", "up[1]", "local[0]", "up[0]", "down[0]"],
        ),
    ],
)
def test_a_bad_entry_in_any_block_is_placed(build, names, value, shown):
    for place, name in enumerate(names):
        blocks = [DOWN, LOCAL, UP, ZERO, UP, DOWN]
        blocks[place] = changed(blocks[place], 1, 0, value)
        with pytest.raises(mam.InvalidModelError) as caught:
            build(*blocks)
        assert f"row 1, column 0 of {name}" in str(caught.value)
        assert f" is {shown};" in str(caught.value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mam.QBD(0.5, 0.2, 0.2), r"row 0 of down \+ local \+ up sums to 0.9, not 1"),
        (lambda: mam.QBD(DOWN, changed(LOCAL, 1, 1, -7), UP), r"row 1 of down \+ local \+ up sums to -1, not 0"),
        (lambda: mam.QBD(DOWN, LOCAL, UP, LOCAL), r"row 0 of level 0 \(boundary_local \+ boundary_up\) sums to -2"),
        (lambda: mam.QBD(DOWN, LOCAL, UP, ZERO, UP, UP), r"row 0 of level 1 \(boundary_down \+ local \+ up\)"),
        (lambda: mam.QBD(DOWN, LOCAL, UP, np.diag([0, 0])), "row 0 of level 0 .* sums to 1, not 0"),
        (lambda: mam.QBD(DOWN, changed(LOCAL, 1, 1, np.nan), UP), "row 1, column 1 of local is NaN"),
        (lambda: mam.MG1Type([0.6, 0.2, 0.2], [0.5, 0.4]), r"row 0 of level 0 \(B\) sums to 0.9"),
        (lambda: mam.GM1Type([0.2, 0.2, 0.3, 0.3], [0.8, 0.6]), r"level 2 \(B\[2\] and A\[0\] to A\[2\]\) sums to 0.7"),
        (lambda: mam.QBD(DOWN.T, LOCAL.T, UP.T), "looks transposed"),
        (lambda: mam.QBD(DOWN, LOCAL, np.eye(3)), r"up has shape \(3, 3\); it must have shape \(2, 2\)"),
        (lambda: mam.QBD(np.ones((2, 3)), LOCAL, UP), r"down has shape \(2, 3\); it must be square"),
        (lambda: mam.QBD(DOWN, LOCAL, UP, -1, [0.5, 0.5]), r"boundary_down \(by default down\) has shape \(2, 2\)"),
        (lambda: mam.QBD(DOWN, LOCAL, UP * 1j), "up must hold real numbers"),
        (lambda: mam.QBD("2", -3, 1), "down must hold real numbers"),
        (lambda: mam.QBD(None, None, None), "give at least one matrix"),
        (lambda: mam.QBD(2, -3, 1, boundary_up=1), "boundary_up needs boundary_local"),
        (lambda: mam.QBD(2, -3, 1, -1, boundary=[[-1, 1]]), "not both"),
        (lambda: mam.QBD(2, -3, 1, boundary=[[-2, 1, 1]]), r"boundary\[0\] has too many blocks"),
        (lambda: mam.QBD(2, -3, 1, time="discrete"), "only a generator's diagonal may be negative"),
        (lambda: mam.QBD(2, -3, 1, time="fast"), "time is 'fast'"),
        (lambda: mam.QBD(2, -3, 1, method="magic"), "method is 'magic'"),
        (lambda: mam.QBD(2, 0, 1), 'pass time="continuous"'),
        (lambda: mam.MG1Type([]), "A is empty"),
        (lambda: mam.MG1Type(0.5), "A must be a list of blocks"),
        (lambda: mam.MG1Type(np.hstack([DOWN, LOCAL, UP])), "side by side"),
        (lambda: mam.MG1Type([0.8, 0, 0, 0.2]).R, "has no R; it has G"),
        (lambda: mam.GM1Type([0.2, 0, 0, 0.8]).G, "has no G; it has R"),
        (lambda: STABLE.truncate(0), "levels is 0"),
        (lambda: STABLE.stationary(tol=0), "tol is 0"),
        (lambda: STABLE.stationary().vector(1.5), "a level must be a whole number"),
        (lambda: STABLE.stationary().level.ppf(2), "ppf takes probabilities"),
        (lambda: STABLE.stationary().level.sf(np.nan), "got NaN"),
        (lambda: STABLE.stationary().level.moment(-1), "the order of a moment"),
        (lambda: mam.FiniteQBD(2, -3, 1, 1), "levels is 1"),
        (lambda: mam.FiniteQBD(2, -3, 1, 5, top_local=-3), r"row 0 of down \+ top_local sums to -1"),
        (
            lambda: mam.LevelDependentQBD([1], [-1, -2, -1], [1, 1]),
            "down has 1 blocks; for 3 levels it must have 2 or 3",
        ),
        (lambda: mam.LevelDependentQBD([1], lambda k: -1, [1]), "give levels"),
        (
            lambda: mam.LevelDependentQBD(lambda k: k, lambda k: -1 - min(k, 4), lambda k: 1),
            r"level 5 \(down\(5\) \+ local\(5\) \+ up\(5\)\)",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mam.InvalidModelError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: mam.QBD(*[scipy.sparse.eye_array(10**6)] * 3),
        lambda: mam.QBD(*[np.broadcast_to(0.0, (10**6, 10**6))] * 3),
        lambda: mam.MG1Type([np.broadcast_to(0.0, (4000, 4000))] * 10_000),
        lambda: mam.FiniteQBD(2, -3, 1, 10**12),
        lambda: mam.LevelDependentQBD(abs, abs, abs, 10**12),
        lambda: STABLE.truncate(10**12),
        lambda: STABLE.stationary().vector(range(10**12)),
        lambda: STABLE.stationary().level.moment(10**6),
    ],
)
def test_sizes_past_a_limit_are_refused_at_once(call):
    with pytest.raises(mam.LimitError, match="the limit is"):
        call()
