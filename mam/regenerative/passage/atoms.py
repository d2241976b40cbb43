"""The times at which a passage may end with a positive probability: sums of the lengths of timers that have atoms."""

import dataclasses
import math

import numpy as np
import scipy.fft
import scipy.sparse

from mam.arrays import EPS, Ints
from mam.finite.passage_equations import UNDER_WAY
from mam.lattices import common_step
from mam.regenerative.passage.equations import RenewalEquations
from mam.regenerative.passage.periods import Periods, Route
from mam.regenerative.paths import ARRIVED, FINEST, NOWHERE, Firings, Paths, chances_by_length
from mam.regenerative.process import NO_TIMER, REGENERATING
from mam.transforms.atoms import NO_ATOMS, Atoms
from mam.transforms.inversion import Inversion
from mam.transforms.line import Line
from mam.transforms.passage import GOAL, NEVER

_FEW_POINTS, _MAX_WORK = 2048, 1e10
_ALIASING = 32.0
_MOST_PATHS = 10_000_000


def atomic_route(route: Route) -> Route | None:
    """The states from which firings at fixed times can lead to the goal; None if the start is not among them."""
    process = route.process
    fixed = np.array([timer.atoms is not None for timer in route.timers] + [False])[process.timer_of]
    fixed[process.size - route.descents :] = True
    ends = np.where((fixed & (route.ends == UNDER_WAY)) | (route.ends == GOAL), route.ends, NEVER)
    moves = process.changes
    followed = moves.taken((moves.kind != REGENERATING) | (process.timer_of[moves.source] == NO_TIMER))
    atomic = dataclasses.replace(route, ends=ends).pruned(followed)
    return atomic if atomic.on_the_way.any() else None


def atoms_of(equations: RenewalEquations, reach: float, least: float) -> Atoms:
    """From the equations of the atomic periods."""
    lengths = np.concatenate([steps.timer.atoms[0] for steps in equations.periods.steps if steps.timer.atoms])
    step = common_step(lengths, FINEST * lengths.max())
    largest = step * _highest_density(equations, reach) if step and reach / step > _FEW_POINTS else math.inf
    if largest < least:
        return NO_ATOMS
    if step and 2 * reach / step * (equations.work + 2e4) < _MAX_WORK:
        return _on_lattice(equations, step, reach)
    periods = equations.periods
    found = _paths(periods).atoms(np.array([periods.inner]), np.array([periods.delayed]), reach, least, _MOST_PATHS)
    # The paths may give out long before the reach, where the atoms are far smaller than those that they miss.
    return found if found.missed <= largest else NO_ATOMS._replace(missed=largest)


def _highest_density(equations: RenewalEquations, reach: float) -> float:
    """In the later part of the reach, with the atoms smoothed away."""
    horizon = 0.75 * reach
    inversion = Inversion(lambda line: equations.transform(line, (GOAL,))[:, None], horizon)
    values, errors = inversion.at(np.linspace(0.4, 1.0, 64) * horizon, lambda values, *_: np.ones(len(values), bool))
    return float((np.abs(values) + errors).max())


def _on_lattice(equations: RenewalEquations, step: float, reach: float) -> Atoms:
    """The transform is then periodic, and the atoms, damped, are its Fourier coefficients."""
    count = int(reach / step) + 1
    size = 2 * scipy.fft.next_fast_len(2 * count + 8)
    line = Line(_ALIASING / (size * step), 2 * math.pi / (size * step), 0, size // 2 + 1)
    values = equations.transform(line, (GOAL,))
    times = step * np.arange(count)
    damped = scipy.fft.irfft(values, size)[:count]
    kept = damped > 4 * EPS * np.abs(values).mean() + math.exp(-_ALIASING) * damped.max()
    return Atoms(times[kept], (damped * np.exp(line.damping * times))[kept], complete=True)


def _paths(periods: Periods) -> Paths:
    """A place is a column of the periods, but one in the tail is left only for the boundary."""
    # The scalars become probabilities, with a column for each length that a period may have.
    tables, lengths = [np.eye(1 + 2 * len(periods.leaving), 1)], [np.zeros(1)]
    for steps in periods.steps:
        assert steps.timer.atoms is not None
        listed = np.arange(steps.length)
        chances = chances_by_length(steps.timer, steps.rate, listed, steps.lumped & (listed == steps.length - 1))
        tables.append(np.pad(chances, ((0, steps.scalars - steps.length), (0, 0))))
        lengths.append(steps.timer.atoms[0])
    moves = (scipy.sparse.csr_array(periods.matrix) @ scipy.sparse.block_diag(tables, "csr")).tocoo()
    columns, landing, phases = periods.columns[moves.row], periods.first_landing, max(periods.phases, 1)
    ended = (columns > periods.first_end + GOAL) & (columns < landing)
    firings = Firings(periods.rows[moves.row], columns, np.concatenate(lengths)[moves.col], moves.data * ~ended)

    def row_of(places: Ints) -> Ints:
        return np.where(places >= landing, periods.first_end + (places - landing) % phases, places)

    def moved(columns: Ints, places: Ints) -> Ints:
        blocks = np.where(places >= landing, (places - landing) // phases - 1, 0)
        places = np.where(columns >= landing, columns + blocks * phases, columns)
        down = (places >= landing) & (places < landing + phases)
        places[down] = periods.below[places[down] - landing]
        ended = (places >= periods.first_end) & (places < landing)
        return np.where(ended, np.where(places == periods.first_end + GOAL, ARRIVED, NOWHERE), places)

    return Paths(firings, row_of, moved)
