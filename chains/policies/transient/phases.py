"""Phase-type timers as rates between phases."""

import numpy as np
import scipy.sparse

from chains.distributions.base import Distribution, Phases
from chains.policies.transient.states import Clock, States

_MAX_PHASES = 100  # With more, or with phases far faster than the rest, inversion is the quicker way.
_MAX_STIFFNESS = 1000


def few_phases(time: Distribution) -> Phases | None:
    phases = time._phases()
    if phases is None or len(phases.start) > _MAX_PHASES:
        return None
    return phases if (phases.moves.sum(axis=1) + phases.exits).max() <= _MAX_STIFFNESS else None


def with_phases(states: States) -> States:
    """Each state of a timer with few phases is split by phase. The states are no longer in order, but for the last."""
    kron, every = scipy.sparse.kron, scipy.sparse.eye_array(states.size, format="csr")
    split = [(clock, law) for clock in states.clocks if (law := few_phases(clock.time))]
    whole = np.setdiff1d(np.arange(states.size), [place for clock, _ in split for place in clock.members])
    entering, owners, afresh, running = [], [], [], []
    for clock, law in split:
        rates, each_phase = states.rates[clock.members], np.ones((len(law.start), 1))
        outside = scipy.sparse.diags_array(np.isin(np.arange(states.size), clock.members, invert=True) * 1.0)
        entering.append(kron(every[:, clock.members], law.start[None], "csr"))
        owners.append(kron(every[clock.members], each_phase, "csr"))
        ending = kron(clock.firing[clock.members], law.exits[:, None] / clock.time.mean, "csr")
        afresh.append(ending + kron(rates @ outside, each_phase, "csr"))
        moves = scipy.sparse.csr_array(law.moves / clock.time.mean)
        running.append(scipy.sparse.kronsum(moves, rates[:, clock.members]))
    enter = scipy.sparse.hstack([*entering, every[:, whole]], "csr")
    owner = scipy.sparse.vstack([*owners, every[whole]], "csr")
    rates = scipy.sparse.vstack([*afresh, states.rates[whole]], "csr") @ enter
    rates += scipy.sparse.block_diag([*running, scipy.sparse.csr_array((len(whole),) * 2)], "csr")
    clocks = [
        Clock(clock.time, np.flatnonzero(owner[:, clock.members].sum(axis=1)), owner @ clock.firing @ enter)
        for clock in states.clocks
        if not few_phases(clock.time)
    ]
    rates -= scipy.sparse.diags_array(rates.diagonal())
    return States(states.top, states.start @ enter, rates, clocks, owner @ states.cells)
