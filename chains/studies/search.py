"""The search within intervals: every local minimum of a scan is refined for as long as it might still win."""

import copy
import itertools

import numpy as np

from chains.studies.polish import polished
from chains.studies.problem import Problem, Scores
from chains.studies.space import Places
from mam.arrays import Bools, Floats

_FINEST_SHARE = 1e-15
_FINEST_VALUE = 1e-11
_ROUNDING = 4e-15


def refined(problem: Problem, places: Places, scores: Scores, shape: tuple[int, ...]) -> tuple[Places, Scores]:
    """Candidates for the best point, given the scores of a scan of this shape."""
    step, minima = 1 / (shape[-1] - 1), _local_minima(scores, shape)
    starts, at_starts = places.taken(minima), scores.taken(minima)
    found = [_zoomed(problem, starts, at_starts, step)]
    if len(problem.space.intervals) > 1:
        # In several dimensions a stencil stalls in a slanting valley, and on a curved constraint.
        floor, hopeful = _prospects(at_starts, _around(problem, starts, step)[1])
        for place in np.flatnonzero(hopeful)[np.argsort(floor[hopeful], kind="stable")]:
            if floor[place] <= min(_least_cost(each) for _, each in found):
                end = polished(problem, starts.taken([place]), at_starts.taken([place]), step)
                found.append(_zoomed(problem, end, problem.scores(end), 1e-6))
    all_places, all_scores = (zip(*each, strict=True) for each in zip(*found, strict=True))
    return Places(*map(np.concatenate, all_places)), Scores(*map(np.concatenate, all_scores))


def _local_minima(scores: Scores, shape: tuple[int, ...]) -> Bools:
    from scipy.ndimage import minimum_filter

    ranks = np.argsort(scores.order()).reshape(shape)
    least = minimum_filter(ranks, size=(1, *[3] * (len(shape) - 1)), mode="nearest")
    return np.asarray((ranks == least).ravel() & ~np.isnan(scores.cost))


def _least_cost(scores: Scores) -> float:
    return float(scores.cost[scores.feasible].min(initial=np.inf))


def _around(problem: Problem, centers: Places, step: float) -> tuple[Places, Scores]:
    """The neighbours of each center, one center after another."""
    moves = np.array([move for move in itertools.product((-1, 0, 1), repeat=centers.shares.shape[1]) if any(move)])
    shares = np.clip(centers.shares[:, None] + step * moves, 0, 1).reshape(-1, moves.shape[1])
    neighbours = Places(np.repeat(centers.combinations, len(moves)), shares)
    return neighbours, problem.scores(neighbours)


def _prospects(centers: Scores, neighbours: Scores) -> tuple[Floats, Bools]:
    """How low the cost may fall between each center and its neighbours, and whether a feasible point may lie there."""

    def floor(at_center: Floats, around: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            change = np.abs(around.reshape(len(at_center), -1) - at_center[:, None]).max(axis=1)
            # Towards a point with no answer, anything may happen.
            return np.where(np.isfinite(at_center), at_center - 2 * np.nan_to_num(change, nan=np.inf), at_center)

    return floor(centers.cost, neighbours.cost), floor(centers.violation, neighbours.violation) <= 0


def _zoomed(problem: Problem, starts: Places, known: Scores, step: float) -> tuple[Places, Scores]:
    """Move each point to its best neighbour, at ever half the distance. Jumps and unstable points do no harm."""
    places, scores = copy.deepcopy((starts, known))
    active = np.arange(len(places.combinations))
    while len(active) and (step := step / 2) > _FINEST_SHARE:
        here = scores.taken(active)
        neighbours, around = _around(problem, places.taken(active), step)
        floor, hopeful = _prospects(here, around)
        ranks = np.argsort(around.order()).reshape(len(active), -1)
        best = ranks.argmin(axis=1) + ranks.shape[1] * np.arange(len(active))
        there, noise = around.taken(best), _ROUNDING * np.nan_to_num(np.abs(here.cost), posinf=0.0)
        better = (there.violation < here.violation) | (there.feasible & (there.cost < here.cost - noise))
        for mine, theirs in zip((*places, *scores), (*neighbours.taken(best), *there), strict=True):
            mine[active[better]] = theirs[better]
        # What is left to gain is rounding, or far less than the solver's own error.
        flat = here.feasible & (floor >= here.cost - noise * np.maximum(4, 0.01 * here.error / _ROUNDING))
        # The nearest of the infeasible points is followed a little way, for the message that names it.
        hopeful |= (active == scores.order()[0]) & (step > 1e-6)
        hopeful &= (floor <= _least_cost(scores)) & ~flat
        active = active[hopeful & ~_settled(problem, places.shares[active], step)]
    return places, scores


def _settled(problem: Problem, shares: Floats, step: float) -> Bools:
    settled = np.ones(len(shares), dtype=bool)
    for interval, column in zip(problem.space.intervals.values(), shares.T, strict=True):
        low, high = interval.values(column - step), interval.values(column + step)
        settled &= high - low <= _FINEST_VALUE * np.abs(high)
    return settled
