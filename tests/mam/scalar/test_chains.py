"""The scalar chains against matrices written out entry by entry and solved by a naive GTH."""

import numpy as np
import pytest
from scipy import stats

import mam
from mam.scalar.gm1 import SwitchingGM1
from mam.scalar.mg1 import ScalarMG1, SwitchingMG1
from mam.scalar.series import finite
from mam.scalar.views import phase_chains, view

pytestmark = pytest.mark.kernel
TOP = 160
STEP, HEAVY, JUMP = np.array([0.6, 0.25, 0.1, 0.05]), np.array([0.2, 0.3, 0.1, 0, 0.4]), np.array([0.1, 0, 0.2, 0.7])
FALLS = 5


def naive_stationary(moves, start):
    """`moves(state)` yields (state, probability); levels above TOP are cut."""
    places, rows = {start: 0}, []
    while len(rows) < len(places):
        row = [(target, p) for target, p in moves(list(places)[len(rows)]) if p and target[0] <= TOP]
        rows.append([(places.setdefault(target, len(places)), p) for target, p in row])
    matrix = np.zeros((len(rows), len(rows)))
    for source, row in enumerate(rows):
        for target, p in row:
            matrix[source, target] += p
    for n in range(len(rows) - 1, 0, -1):
        matrix[:n, n] /= matrix[n, :n].sum()
        matrix[:n, :n] += np.outer(matrix[:n, n], matrix[n, :n])
    pi = np.eye(1, len(rows))[0]
    for n in range(1, len(rows)):
        pi[n] = pi[:n] @ matrix[:n, n]
    table = np.zeros((TOP + 1, 2))
    table[tuple(np.array(list(places)).T)] = pi / pi.sum()
    return table


def assert_solves(chain, expected):
    pi = chain.stationary()
    phases = len(pi.vector(0))
    np.testing.assert_allclose(pi.vector(range(60)), expected[:60, :phases], rtol=1e-11)
    assert pi.level.mean == pytest.approx(expected.sum(axis=1) @ np.arange(TOP + 1), rel=1e-12)
    np.testing.assert_allclose(pi.phase_moments(0)[0], expected[pi.boundary_levels :, :phases].sum(axis=0), rtol=1e-11)
    assert chain.decay_rate == pytest.approx(expected[90].sum() / expected[89].sum(), rel=1e-8)
    cut = chain.truncate(TOP + 1).stationary()
    assert cut.expect(lambda state: state[0]) == pytest.approx(pi.level.mean, rel=1e-11)


def law(values):
    return finite(values[None, :])


def test_mg1():
    def moves(state):
        return [((max(state[0] - 1, 0) + k, 0), p) for k, p in enumerate(STEP if state[0] else HEAVY)]

    chain = view(ScalarMG1(law(STEP), law(HEAVY), np.array([0.4])))
    assert isinstance(chain, mam.MG1Type)
    assert_solves(chain, naive_stationary(moves, (0, 0)))


@pytest.mark.parametrize("threshold", [1, 2, 3, 9])
def test_switching_mg1(threshold):
    def moves(state):
        level, phase = state
        steps, following = (STEP, 1) if phase else (JUMP, 1) if level >= threshold else (HEAVY, 0)
        for k, p in enumerate(steps):
            target = max(level - 1, 0) + k
            yield (target, following if target else 0), p

    chain = SwitchingMG1(law(HEAVY), np.array([threshold]), law(JUMP), law(STEP), np.array([0.4]))
    assert_solves(view(chain), naive_stationary(moves, (0, 0)))


def binomial(chance):
    return stats.binom.pmf(np.arange(FALLS + 1), FALLS, chance)


def switching_gm1(threshold):
    return SwitchingGM1(law(STEP), np.array([threshold]), lambda kept: law(binomial(0.3 * kept[0])), np.array([0.5]))


def falling(level, steps, phase):
    return [((max(level + 1 - k, 0), phase if level + 1 > k else 0), p) for k, p in enumerate(steps)]


@pytest.mark.parametrize("threshold", [1, 2, 3, 9])
def test_switching_gm1(threshold):
    def moves(state):
        fast = state[1] or state[0] == threshold - 1
        return falling(state[0], binomial(0.3), 1) if fast else falling(state[0], STEP, 0)

    chain = view(switching_gm1(threshold))
    assert isinstance(chain, mam.GM1Type)
    assert_solves(chain, naive_stationary(moves, (0, 0)))
    np.testing.assert_allclose(chain.stationary().vector(20) @ chain.R, chain.stationary().vector(21), rtol=1e-12)


def test_phase_chains():
    first, second = phase_chains(switching_gm1(6))
    expected = naive_stationary(lambda state: falling(state[0] % 5, STEP, 0), (0, 0))
    np.testing.assert_allclose(first.stationary().probabilities, expected[:6, 0], rtol=1e-12)
    assert_solves(second, naive_stationary(lambda state: falling(state[0] or 5, binomial(0.3), 0), (0, 0)))


def test_an_unstable_chain_has_g_but_no_steady_state():
    chain = view(ScalarMG1(law(np.array([0.25, 0, 0.75])), law(HEAVY), np.array([-0.5])))
    assert chain.G.item() == pytest.approx(1 / 3, rel=1e-14)
    with pytest.raises(mam.UnstableError, match=r"drift is 0\.5"):
        chain.stationary()
