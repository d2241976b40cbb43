"""Transients where every time is phase-type: uniformization of the chain on states and phases."""

from collections.abc import Callable

from chains.policies.transient.evolution import Evolution, from_cells
from chains.policies.transient.phases import with_phases
from chains.policies.transient.states import States
from mam.arrays import Floats
from mam.finite.chain import MarkovChain

_CHEAP = 3e7  # Steps times states, up to which even the far tail is followed.


def evolve(states_up_to: Callable[[int], States], top: int, times: Floats, rate: float, tol: float) -> Evolution:
    while True:
        states = with_phases(states_up_to(top))
        result = MarkovChain(states.rates, time="continuous").transient(times, states.start, tol=tol)
        cells = result.probabilities @ states.cells
        ticks = float(states.rates.sum(axis=1).max() * times.max())
        lost = float(cells[:, -1].max()) * (top + rate * times.max())
        if lost <= (1e-40 if ticks * states.size < _CHEAP else min(1e-15, tol / 100)):
            table, errors = from_cells(cells, cells * result.error, top, rate * times)
            found = result.diagnostics
            return Evolution(table, errors, f"ctmc: {found.method}", found.size, found.iterations)
        top += states.headroom if lost > 1e-15 else states.headroom // 2
