"""Answers printed by other projects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mam
from benchmarks.kanban import kanban
from tests.mam.finite.examples import METHODS, birth_death, continuous

# The tandem, polling and kanban figures are exact values from the Quantitative Verification Benchmark Set
# (Hartmanns et al., github.com/ahartmanns/qcomp, CC-BY 4.0).


def check(chain, method, states, transitions, measure, value):
    assert repr(chain) == f"<MarkovChain: {states:,} states, {transitions:,} transitions, continuous time>"
    assert chain.stationary(method=method).expect(measure) == pytest.approx(value, rel=1e-11)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("room", "states", "transitions", "value"), [(5, 66, 189, 5.679249959967679), (31, 2016, 6819, 31.81500388515128)]
)
def test_tandem(method, room, states, transitions, value):
    def moves(state):
        first, phase, second = state
        if first < room:
            yield (first + 1, phase, second), 4 * room
        if first and phase == 1:
            yield (first, 2, second), 0.2
        if first and second < room:
            yield (first - 1, 1, second + 1), 1.8 if phase == 1 else 2
        if second:
            yield (first, phase, second - 1), 4

    check(mam.explore(moves, (0, 1, 0)), method, states, transitions, lambda state: state[0] + state[2], value)


@pytest.mark.parametrize("method", ["auto", "sparse", "iterative"])
@pytest.mark.parametrize(
    ("stations", "states", "transitions", "value"),
    [(3, 36, 84, 0.1308020365834841), (8, 3072, 14848, 0.14378276964032002)],
)
def test_polling(method, stations, states, transitions, value):
    def moves(state):
        station, serving, full = state
        for other in set(range(stations)) - full:
            yield (station, serving, full | {other}), 1 / stations
        if serving:
            yield ((station + 1) % stations, False, full - {station}), 1
        else:
            yield (station, True, full) if station in full else ((station + 1) % stations, False, full), 200

    def first_waits(state):
        return 0 in state[2] and state[:2] != (0, True)

    check(mam.explore(moves, (0, False, frozenset())), method, states, transitions, first_waits, value)


@pytest.mark.parametrize("method", METHODS)
def test_kanban(method):
    rates, admits = kanban(1)
    check(continuous(rates), method, 160, 616, admits, 0.0925846346333826)


@pytest.mark.parametrize("method", METHODS)
def test_several_closed_classes(method):
    """PRISM's test multiple_bsccs_ss.sm."""
    rates = {0: {1: 5, 3: 5}, 1: {0: 5, 2: 2.5, 4: 2.5}, 2: {5: 10}, 3: {3: 10}, 4: {4: 10}, 5: {2: 10}}
    result = mam.explore(rates.get, 0).stationary(0, method=method)
    assert_allclose([result[state] for state in range(6)], [0, 0, 1 / 12, 2 / 3, 1 / 6, 1 / 12], rtol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_stiff_availability(method):
    """From ctmc.m in Marzolla's queueing package for Octave."""
    a, b, g, d, c = 1 / 600, 1 / 30, 1 / 18e6, 1 / 14400, 0.9
    rates = np.zeros((5, 5))
    rates[[0, 0, 1, 2, 3, 3, 4], [1, 2, 3, 3, 0, 4, 3]] = 2 * c * g, 2 * (1 - c) * g, b, a, d, g, d
    errors = continuous(rates).stationary(method=method).probabilities
    errors -= [0.9983916, 2.995e-06, 6.6559e-06, 0.00159742, 1.2779e-06]
    assert (np.abs(errors) <= [1e-7, 1e-9, 1e-10, 1e-8, 1e-10]).all()


def test_queues_with_several_servers_and_little_room():
    """From qsmmmk.m in the same package."""

    def solve(arrival, service, servers, room):
        down = service * np.minimum(np.arange(1, room + 1), servers)
        result = continuous(birth_death(np.full(room, arrival), down)).stationary()
        number = result.expect(lambda n: n)
        return result[0], result[room], number, number / (arrival * (1 - result[room]))

    empty, _, _, sojourn = solve(40, 30, 3, 7)
    assert (empty, sojourn) == pytest.approx((0.255037, 0.036517), abs=1e-6)
    assert solve(50, 10, 4, 6)[1] == pytest.approx(0.293543, abs=1e-6)
    empty, full, number, sojourn = solve(3, 2, 2, 5)
    assert (empty, full, sojourn - 1 / 2) == pytest.approx((0.179334, 0.085113, 0.230857), abs=1e-6)
    assert number == pytest.approx(2.00595, abs=1e-5)
