"""Transients where every timer is phase-type or takes multiples of one step.

The probabilities then have corners only at multiples of the step. Between those they are smooth, and the delay
equations for the rates at which timers start are solved by Gauss collocation, panel by panel.
"""

import math
from collections import deque
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import legendre

from chains.distributions.lattice import common_step
from chains.distributions.quadrature import gauss
from chains.policies.transient.epochs import TIE, Epochs
from chains.policies.transient.evolution import Evolution, from_cells
from chains.policies.transient.phases import with_phases
from chains.policies.transient.renewal import Running
from chains.policies.transient.states import States
from mam.arrays import EPS, Floats

_ORDERS = 11, 15  # The difference between the two is the error.
_TICKS = 2.0  # The most events expected within a panel.
_FINEST = 1e-4  # The least step, beside the longest time.
_MAX_HISTORY = 3_000_000


class Panels:
    """`work` is in multiplications, and inf where the method does not apply."""

    def __init__(self, states: States, times: Floats) -> None:
        self._times, self.work = times, math.inf
        self._states = states = with_phases(states)
        laws = [clock.time._discrete() for clock in states.clocks]
        self._laws = [(law.times * c.time.mean, law.weights) for c, law in zip(states.clocks, laws, strict=True) if law]
        if not laws or len(self._laws) < len(laws):
            return
        lengths = np.concatenate([lengths for lengths, _ in self._laws])
        step = common_step(lengths, _FINEST * lengths.max()) if lengths.min() > 0 else 0.0
        if not step:
            return
        self._width = step / math.ceil(step * states.rates.sum(axis=1).max() / _TICKS + 1e-9)
        self._memory = round(min(lengths.max(), times[-1]) / self._width) + 2
        if self._memory * states.size <= _MAX_HISTORY:
            self._timers = [Running.of(states, clock) for clock in states.clocks]
            pairs = zip(self._timers, self._laws, strict=True)
            entries = sum(len(timer.members) * timer.ticks(law[0]).size + 1000 * len(law[0]) for timer, law in pairs)
            self.work = times[-1] / self._width * (2e5 + 26 * entries + 1000 * len(states.free))

    def evolve(self, rate: float) -> Evolution:
        states, times = self._states, self._times
        epochs, panels = Epochs(states, times), int(times[-1] * (1 + TIE) / self._width) + 1
        flights = [
            (round(length / self._width), weight * _flight(timer, length))
            for timer, law in zip(self._timers, self._laws, strict=True)
            for length, weight in zip(*law, strict=True)
            if length <= times[-1] + self._width
        ]
        rough, fine = (self._marched(epochs, flights, order) for order in _ORDERS)
        cells = (epochs.known + fine) @ states.cells
        errors = np.abs(fine - rough) @ states.cells + np.abs(cells) * (16 * EPS * panels + epochs.error)
        if epochs.sources is not None:
            cells[:, -1] += epochs.sources.sum() - epochs.sources[:, states.free].sum()
        table, total = from_cells(cells, errors, states.top, rate * times)
        return Evolution(table, total, "embedded: collocation", states.size, panels)

    def _marched(self, epochs: Epochs, flights: list[tuple[int, Any]], order: int) -> Floats:
        states, width, free = self._states, self._width, self._states.free
        nodes, weights = gauss(order)
        leaving = states.rates[free].T.tocsr()
        among = leaving[free] - scipy.sparse.diags_array(leaving.sum(axis=0))
        integrals = width * _lagrange(order, nodes, integrated=True)
        system = scipy.sparse.eye_array(len(free) * order) - scipy.sparse.kron(among, integrals)
        solve = scipy.sparse.linalg.splu(system.tocsc()).solve
        handed = {round(delay / width): row for row, delay in enumerate(epochs.delays.tolist())}
        owners = (self._times * (1 + TIE) / width).astype(int)
        found, held = np.zeros((len(owners), states.size)), np.zeros(len(free))
        history: deque[Floats] = deque(maxlen=self._memory)  # The rates at which timers start, latest panel first.
        for panel in range(owners[-1] + 1):
            if panel in handed:
                held += epochs.sources[[handed[panel]]].toarray()[0, free]
            entering = np.zeros((states.size, order))
            for lag, flight in flights:
                if lag <= len(history):
                    entering += flight @ history[lag - 1]
            at_nodes = solve((held[:, None] + entering[free] @ integrals.T).ravel()).reshape(-1, order)
            slopes = width * (among @ at_nodes + entering[free])
            entering += leaving @ at_nodes
            history.appendleft(entering)
            for place in range(*np.searchsorted(owners, [panel, panel + 1])):
                part = max(self._times[place] / width - panel, 0.0)
                found[place] = self._running(np.array(history), part)
                found[place, free] += held + slopes @ _lagrange(order, np.array(part), integrated=True).ravel()
            held += slopes @ weights
        return found

    def _running(self, history: Floats, part: float) -> Floats:
        """The states of running timers, this part of the way through the latest panel."""
        order, total = history.shape[2], np.zeros(history.shape[1])
        places, weights = (each.ravel() for each in gauss(order).on(np.array([0, part]), np.array([part, 1])))
        ages = (np.arange(len(history))[:, None] + part - places) * self._width
        starts = (history @ (_lagrange(order, places) * self._width * weights[:, None]).T).transpose(1, 0, 2)
        for timer, (lengths, chances) in zip(self._timers, self._laws, strict=True):
            alive = (ages > 0) & (ages < lengths[-1])
            lasting = np.cumsum(chances[::-1])[::-1][np.searchsorted(lengths, ages[alive])]
            by_ticks = starts[timer.members][:, alive] @ (timer.ticks(ages[alive]) * lasting[:, None])
            present, step = np.zeros_like(total), timer.step.T
            for started in by_ticks.T[::-1]:
                present = step @ present
                present[timer.members] += started
            total += present
        return total


def _lagrange(order: int, places: Floats, integrated: bool = False) -> Floats:
    """The Lagrange polynomials of the Gauss nodes on [0, 1], or their integrals from 0, (places, order)."""
    nodes, weights = gauss(order)
    series = (legendre.legvander(2 * nodes - 1, order - 1) * weights[:, None] * (2 * np.arange(order) + 1)).T
    if integrated:
        series = np.asarray(legendre.legint(series, lbnd=-1, scl=0.5), dtype=float)
    return np.asarray(legendre.legvander(2 * places - 1, len(series) - 1) @ series)


def _flight(timer: Running, length: float) -> Any:
    """From the state in which a timer of this length starts (columns) to the one that follows it (rows)."""
    power = scipy.sparse.diags_array(np.isin(np.arange(timer.step.shape[0]), timer.members) * 1.0).tocsr()
    total = 0 * power
    for chance in timer.ticks(np.array([length]))[0].tolist():
        total, power = total + chance * power, power @ timer.step
    return (total @ timer.firing).T.tocsr()
