"""Whether the rules repeat from some level on. They are run on a symbolic level, which notes every threshold."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from chains.rules.far import EndlessError, Far, Notes
from chains.rules.moves import RUN, Move, Mover, Phase
from chains.rules.reader import MAX_EVENTS
from mam.errors import InvalidModelError, LimitError

MAX_TAIL_PHASES = 2000


@dataclass
class Outlook:
    """What lies ahead of some phases. No threshold is known from level `bound` on.

    If the rules `repeat` there, these are all the `phases`, each with a level at which it can be reached, and no move
    falls by more than `drop`. They are `tied` if each has only that level, as when the number is a sum of other fields.
    They are `endless` if there are too many to list. Rules that refuse the symbol `may_loop` up to the level.
    """

    bound: int = 0
    repeat: bool = False
    phases: dict[Phase, int] = field(default_factory=dict)
    drop: int = 1
    falls_under_clock: bool = False
    tied: bool = True
    endless: bool = False
    may_loop: bool = False

    @property
    def base(self) -> int:
        return max(self.bound, self.drop + 1)


def _guarded(rules: Callable[..., Any], notes: Notes) -> Callable[..., Any]:
    """A table would answer a far level with its default, and hide its thresholds. Dicts of targets are no tables."""

    def guarded(*state: Any) -> list[Any]:
        notes.hashes = notes.comparisons = 0
        events = rules(*state)
        events = [events] if hasattr(events, "target") else list(islice(events, MAX_EVENTS + 1))
        keys = [key for event in events if isinstance(event.target, dict) for key in event.target]
        if notes.hashes > sum(isinstance(key[0] if isinstance(key, tuple) else key, Far) for key in keys):
            notes.sampled = True
        return events

    return guarded


def look_ahead(mover: Mover, seeds: dict[Phase, int]) -> Outlook:
    notes, queue = Notes(), list(seeds)
    far_mover = mover.of(_guarded(mover.reader.rules, notes))
    outlook = Outlook(repeat=True, phases=dict(seeds))
    found: dict[Phase, list[Move]] = {}
    for phase in queue:  # The list grows on the way.
        if len(found) <= len(seeds):
            outlook.bound = notes.bound
        if len(queue) > MAX_TAIL_PHASES:  # Endless phases may each have a higher threshold, as in n > second_field.
            return Outlook(outlook.bound, endless=True, may_loop=outlook.may_loop)
        bound, found[phase] = notes.bound, []
        try:
            moves = far_mover.moves(((Far(notes), *phase[0]), phase[1]))
        except EndlessError:
            return Outlook(bound, may_loop=True)
        except (InvalidModelError, LimitError, TypeError, ArithmeticError):
            moves, outlook.repeat, outlook.may_loop = [], False, True
        for value, kind, name, (target, after) in moves:
            jump = target[0].offset if isinstance(target[0], Far) else None
            if isinstance(value, Far):
                outlook.repeat = False
            if jump is None or any(isinstance(each, Far) for each in target[1:]):
                outlook.repeat = False
                outlook.endless |= any(isinstance(each, Far) for each in target[1:])
                continue
            found[phase].append((value, kind, name, ((jump, *target[1:]), after)))
            outlook.drop = max(outlook.drop, -jump)
            outlook.falls_under_clock |= jump < 0 and kind == RUN
            following, level = (target[1:], after), outlook.phases[phase] + jump
            if following not in outlook.phases:
                queue.append(following)
            outlook.tied &= outlook.phases.setdefault(following, level) == level
    outlook.bound = notes.bound
    outlook.repeat &= not notes.sampled
    outlook.repeat = outlook.repeat and all(_holds(mover, found, outlook.base + far) for far in (0, 10**9 + 7))
    return outlook


def _holds(mover: Mover, found: dict[Phase, list[Move]], level: int) -> bool:
    """Whether a real level has these moves, as it need not if the rules ask for its type or catch errors."""
    try:
        return all(
            mover.moves(((level, *rest), running))
            == [(*move, ((level + target[0], *target[1:]), after)) for *move, (target, after) in moves]
            for (rest, running), moves in found.items()
        )
    except (InvalidModelError, LimitError):
        return False
