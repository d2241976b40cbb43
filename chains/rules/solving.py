"""The choice of a way to solve some rules."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from chains.rules.drift import Drift, drifts
from chains.rules.moves import CrowdedError, Mover
from chains.rules.reader import Reader, State
from chains.rules.repeating import RepeatingSolution
from chains.rules.search import Search
from chains.rules.solution import Solution, Solved
from chains.rules.survey import Survey
from chains.rules.truncated import VERDICT_STATES, TruncatedSolution
from mam.errors import MamError

Answer = TypeVar("Answer")

# The most phases into which each method spells out a timer that could be the clock instead.
_MOST_PHASES = {"auto": 32, "truncated": 32, "embedded": 1, "ctmc": float("inf")}
_FIRST_CEILING, _VERDICT_LEVEL, _HIGHEST_PROBE = 16, 16_000, 1 << 30


def searched(rules: Callable[..., Any], start: State, method: str, job: Callable[[Search], Answer]) -> Answer:
    """Run a job on a search of the rules. If two timers would be the clock, all that can become phases do."""
    try:
        return job(Search(Mover(Reader(rules), _MOST_PHASES[method], clocks=method != "ctmc"), start))
    except CrowdedError:
        return job(Search(Mover(Reader(rules), float("inf"), clocks=True), start))


def solve(rules: Callable[..., Any], start: State, method: str, tol: float) -> Solved:
    return searched(rules, start, method, lambda search: _solve(Survey(search, tails=method != "truncated"), tol))


def _solve(survey: Survey, tol: float) -> Solved:
    graph, outlook, search = survey.graph, survey.outlook, survey.search
    if graph is not None and not graph.phases:
        return Solution(graph)
    found = drifts(search.mover, list(outlook.phases), outlook.base) if outlook.repeat else None
    for drift in found or ():
        if drift.climbs:
            raise drift.refusal(f"from level {outlook.base:,} on")
    if graph is not None:
        if found and all(drift.fall for drift in found):
            return RepeatingSolution(graph, max(drift.error for drift in found), tol)
        search = Search(search.mover, search.start)  # The level stands still in some phases.
    ceiling = survey.bound + _FIRST_CEILING
    if not found:
        ceiling = _past_the_climb(search, ceiling, 4 * _VERDICT_LEVEL if outlook.may_loop else _HIGHEST_PROBE)
    return TruncatedSolution(search, ceiling, tol, may_diverge=not found)


def _past_the_climb(search: Search, ceiling: int, highest: int) -> int:
    """A ceiling above which the number is not seen to climb, so that a truncation there hides no second peak."""
    while True:
        search.grow_below(ceiling)
        climbs = _climbs(search, ceiling, highest)
        if not any(climbs):
            return ceiling
        if climbs[-1] and (ceiling > _VERDICT_LEVEL or len(search.nodes) > VERDICT_STATES):
            raise climbs[-1].refusal("at the highest level that was tried")
        ceiling *= 2


def _climbs(search: Search, level: int, highest: int) -> list[Drift | None]:
    """At ever higher levels, a drift that does not bring the number down."""
    climbs: list[Drift | None] = []
    seeds = list(search.frontier(node for node, each in enumerate(search.levels) if each >= level))
    while seeds and level < highest:
        try:
            with np.errstate(all="ignore"):
                found = drifts(search.mover, seeds, level)
        except MamError:  # The rules need not hold at a level that is never reached, and may end below it.
            return [*climbs, None]
        if found is None:
            break
        climbs.append(next((drift for drift in found if drift.climbs), None))
        level *= 2 if level < _VERDICT_LEVEL else 16
    return climbs
