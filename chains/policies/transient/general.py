"""Transients for any times, from the Markov renewal equations."""

from collections.abc import Callable

import numpy as np

from chains.distributions.lattice import common_step
from chains.distributions.transforms import ripple_periods
from chains.policies.transient.epochs import TIE, Epochs
from chains.policies.transient.evolution import Evolution, from_cells
from chains.policies.transient.panels import Panels
from chains.policies.transient.renewal import Renewal
from chains.policies.transient.states import States
from mam.arrays import EPS, Bools, Floats
from mam.transforms.inversion import Inversion
from mam.transforms.line import Complexes, Line

_CHEAP = 5e5  # The work per point up to which more levels, or more terms, are taken than `tol` needs.
_QUICK_PANELS = 3e8
_MAX_WORK = 3e10
_MAX_ENTRIES = 20_000_000
_BATCH_ENTRIES = 1 << 18


def evolve(states_up_to: Callable[[int], States], top: int, times: Floats, rate: float, tol: float) -> Evolution:
    """For ascending times, the first more than half of the last."""
    states = _wide_enough(states_up_to, top, float(times[-1]), rate, tol)
    epochs = Epochs(states, times)
    if epochs.sources is None:
        cells = epochs.known @ states.cells
        errors = cells * (16 * EPS + epochs.error)
        return Evolution(*from_cells(cells, errors, states.top, rate * times), "fixed epochs", states.size, 0)
    panels = Panels(states, times)
    if panels.work < _QUICK_PANELS:
        return panels.evolve(rate)
    # Inversion costs the same at any horizon once the corners have worn off, and panels where they have not.
    inverted = _inverted(states, epochs, times, rate, tol, min(_MAX_WORK, panels.work / 3))
    return panels.evolve(rate) if not inverted.errors.max() <= tol and panels.work < 3 * _MAX_WORK else inverted


def _inverted(states: States, epochs: Epochs, times: Floats, rate: float, tol: float, budget: float) -> Evolution:
    horizon, cells = float(times[-1]), epochs.known @ states.cells
    errors = cells * (16 * EPS + epochs.error)
    entered = np.unique(epochs.sources.indices)
    sources, renewal = epochs.sources[:, entered].toarray(), Renewal(states, entered, 4 / horizon)
    used = np.unique(states.cells.indices)
    into_cells = states.cells[:, used]

    def transform(line: Line) -> Complexes:
        parts = []
        for piece in line.pieces(max(_BATCH_ENTRIES // states.size, 96)):
            entries = np.zeros((states.size, piece.size), dtype=complex)
            entries[entered] = piece.sums(epochs.delays, sources)[0]
            # Each source makes a step, which is known; what is left has no jumps.
            parts.append((renewal.transform(piece, entries) - entries / piece.points).T @ into_cells)
        return np.vstack(parts)

    cells += (epochs.delays <= times[:, None] * (1 + TIE)) @ epochs.sources @ states.cells
    weights = np.maximum(used % (states.top + 1) / max(states.top / 8, 1), 1.0)

    def goal(values: Floats, errors: Floats, terms: int) -> Bools:
        spent = 2 * terms * renewal.work > budget or 2 * terms * len(used) > _MAX_ENTRIES
        aim = tol / 1000 if terms * renewal.work < 500 * _CHEAP else tol / 4
        return np.asarray((errors @ weights <= aim) | spent)

    periods = ripple_periods([clock.time for clock in states.clocks], horizon)
    inversion = Inversion(transform, horizon, periods=periods)
    lengths = [law.times * clock.time.mean for clock in states.clocks if (law := clock.time._discrete())]
    lattice = common_step(np.concatenate(lengths), 1e-2 * max(map(np.max, lengths))) if lengths else 0.0
    found, wrong = inversion.at(times, goal, lattice=lattice)
    cells[:, used] += found
    errors[:, used] += wrong + np.abs(found) * sum(clock.time._count_error for clock in states.clocks)
    table, total = from_cells(cells, errors, states.top, rate * times)
    return Evolution(
        table, total + 2 * epochs.largest_jump, "embedded: Laplace inversion", renewal.size, inversion.terms
    )


def _wide_enough(states_up_to: Callable[[int], States], top: int, horizon: float, rate: float, tol: float) -> States:
    """P(the top is passed by the horizon) is at most exp(s * horizon) times the transform of the time of passing."""
    lines = [Line(exponent / horizon) for exponent in (2, 6, 18)]
    while True:
        states = states_up_to(top)
        renewal = Renewal(states, np.flatnonzero(states.start), lines[0].damping)
        start = states.start[:, None].astype(complex)
        passing = min(
            abs(renewal.transform(line, start)[-1, 0]) * line.damping * np.exp(line.damping * horizon) for line in lines
        )
        if passing * (top + 1 + rate * horizon) <= tol * min(max((renewal.work / _CHEAP) ** 3 / 1e5, 1e-5), 0.5):
            return states
        top += states.headroom // 2
