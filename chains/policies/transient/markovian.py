"""Transients where every time is phase-type: uniformization of the chain on states and phases."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from chains.policies.transient.evolution import Evolution, from_cells
from chains.policies.transient.states import States
from mam.arrays import Floats
from mam.finite.chain import MarkovChain
from mam.linalg.sparse import Sparse

_CHEAP = 3e7  # Steps times states, up to which even the far tail is followed.


def evolve(states_up_to: Callable[[int], States], top: int, times: Floats, rate: float, tol: float) -> Evolution:
    while True:
        states = states_up_to(top)
        rates, entering, owners = _with_phases(states)
        result = MarkovChain(rates, time="continuous").transient(times, states.start @ entering, tol=tol)
        cells = result.probabilities @ (owners @ states.cells)
        ticks = float(rates.sum(axis=1).max() * times.max())
        lost = float(cells[:, -1].max()) * (top + rate * times.max())
        if lost <= (1e-40 if ticks * rates.shape[0] < _CHEAP else min(1e-15, tol / 100)):
            table, errors = from_cells(cells, cells * result.error, top, rate * times)
            found = result.diagnostics
            return Evolution(table, errors, f"ctmc: {found.method}", found.size, found.iterations)
        top = 2 * top if lost > 1e-15 else top + top // 2


def _with_phases(states: States) -> tuple[Sparse, Sparse, Sparse]:
    """The rates between pairs of a state and a phase; the pairs by which a state is entered; and their states."""
    every = scipy.sparse.eye_array(states.size, format="csr")
    free = np.setdiff1d(np.arange(states.size), [place for clock in states.clocks for place in clock.members])
    laws = [clock.time._phases() for clock in states.clocks]
    timed = [(clock, law) for clock, law in zip(states.clocks, laws, strict=True) if law is not None]
    kron = scipy.sparse.kron
    entering = scipy.sparse.hstack(
        [every[:, free], *(kron(every[:, clock.members], law.start[None], "csr") for clock, law in timed)], "csr"
    )
    owners, afresh, running = [every[free]], [states.rates[free]], [scipy.sparse.csr_array((len(free),) * 2)]
    for clock, law in timed:
        rates, each_phase = states.rates[clock.members], np.ones((len(law.start), 1))
        outside = scipy.sparse.diags_array(np.isin(np.arange(states.size), clock.members, invert=True) * 1.0)
        owners.append(kron(every[clock.members], each_phase, "csr"))
        ending = kron(every[clock.targets], law.exits[:, None] / clock.time.mean, "csr")
        afresh.append(ending + kron(rates @ outside, each_phase, "csr"))
        running.append(
            scipy.sparse.kronsum(scipy.sparse.csr_array(law.moves / clock.time.mean), rates[:, clock.members])
        )
    rates = scipy.sparse.vstack(afresh, "csr") @ entering + scipy.sparse.block_diag(running, "csr")
    return rates - scipy.sparse.diags_array(rates.diagonal()), entering, scipy.sparse.vstack(owners, "csr")
