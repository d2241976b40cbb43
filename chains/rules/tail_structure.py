"""Whether the rules repeat, for good or on a run of levels. They are called on a symbolic level, which notes every
threshold."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from chains.rules.events import Rate, Timer
from chains.rules.expansion import Move, Phase, PhaseExpansion
from chains.rules.reader import listed_events
from chains.rules.symbolic import SAMPLE_LEVELS, EndlessError, LocalNotes, Notes, SymbolicLevel
from mam.errors import InvalidModelError, LimitError
from mam.reachable import reachable
from mam.regenerative.process import SUBORDINATED

MAX_TAIL_PHASES = 2000
MAX_BLOCK_STATES = 20_000


class RelativeMove(NamedTuple):
    """A move as it is at any high level. It changes the level by `jump`; a `restart` leads to that level."""

    value: Any
    kind: int
    name: str | None
    jump: int
    restart: bool
    phase: Phase


@dataclass
class TailStructure:
    """What lies ahead of some phases. No threshold is known from level `bound` on.

    If the rules `repeat` there, these are all the `phases`, each with a level at which it can be reached. They are
    `tied` if each has only that level, as when the number is a sum of other fields, and `endless` if there are too many
    to list. `opaque` rules did something with the level that may hide a threshold. Those that refuse the symbol
    `may_loop` up to the level.
    """

    bound: int = 0
    repeat: bool = False
    phases: dict[Phase, int] = field(default_factory=dict)
    moves: dict[Phase, list[RelativeMove]] = field(default_factory=dict)
    tied: bool = False
    endless: bool = False
    opaque: bool = False
    may_loop: bool = False

    def _all_moves(self) -> list[RelativeMove]:
        return [move for moves in self.moves.values() for move in moves]

    def _jumps(self, under_timer: bool = False) -> list[int]:
        moves = [move for move in self._all_moves() if not move.restart]
        return [0, *(move.jump for move in moves if move.kind == SUBORDINATED or not under_timer)]

    @property
    def restarts(self) -> bool:
        return any(move.restart for move in self._all_moves())

    @property
    def falls_under_timer(self) -> bool:
        return min(self._jumps(under_timer=True)) < 0

    @property
    def largest_fall(self) -> int:
        return -min(self._jumps())

    @property
    def largest_rise(self) -> int:
        return max(self._jumps())

    @property
    def largest_rise_under_timer(self) -> int:
        return max(self._jumps(under_timer=True))

    @property
    def width(self) -> int:
        """The levels in a block. No move falls by more than a block, and in a G/M/1-type tail none rises by more."""
        return max(self.largest_fall, self.largest_rise * self.falls_under_timer, 1)

    @property
    def base(self) -> int:
        """The lowest level at which a tail may begin. From it, a restart falls further than any other move."""
        highest_restart = max((move.jump for move in self._all_moves() if move.restart), default=0)
        return max(self.bound, highest_restart + self.width + 1)

    @property
    def block_size(self) -> int:
        """That of the embedded chain."""
        return self.width * len({move.phase for move in self._all_moves() if move.kind != SUBORDINATED})

    @property
    def obstacle(self) -> str | None:
        """Why levels that repeat make no M/G/1-type or G/M/1-type tail."""
        if self.falls_under_timer and self.largest_rise_under_timer:
            return "the number can both rise and fall while general timers run"
        if any(move.restart and move.kind == SUBORDINATED for move in self._all_moves()):
            return "the number can fall to a fixed level while a general timer runs on"
        if self.block_size > MAX_TAIL_PHASES or self.width * len(self.phases) > MAX_BLOCK_STATES:
            return f"a block of {self.width:,} repeating levels has too many states"
        return None


def closure(
    seeds: dict[Phase, int], moves_of: Callable[[Phase], list[RelativeMove]], most_phases: int = MAX_TAIL_PHASES
) -> TailStructure:
    """The phases that the seeds lead to at high levels, with their moves."""
    structure = TailStructure(repeat=True, phases=dict(seeds), tied=True)

    def targets(phase: Phase) -> Iterator[Phase]:
        structure.moves[phase] = moves_of(phase)
        for move in structure.moves[phase]:
            if not move.restart:
                level = structure.phases[phase] + move.jump
                structure.tied &= structure.phases.setdefault(move.phase, level) == level
                yield move.phase

    if any(found > most_phases for _, found in reachable(seeds, targets)):
        return TailStructure(endless=True)
    return structure


def look_ahead(expansion: PhaseExpansion, seeds: dict[Phase, int]) -> TailStructure:
    first = _SymbolicReading(expansion, seeds, Notes(SAMPLE_LEVELS[0]))
    structure, thresholds = first.structure, first.thresholds
    if first.notes.sampled:
        # A threshold that came from the sample level, as in min(n, n // 10), moves with it. A true one stays.
        thresholds &= _SymbolicReading(expansion, seeds, Notes(SAMPLE_LEVELS[1])).thresholds
    structure.bound = max(thresholds, default=0)
    base = structure.base
    if structure.repeat and not all(_holds(expansion, structure, base + far) for far in (0, 10**9 + 7)):
        structure.repeat = False
        structure.opaque = True
    return structure


class Run(NamedTuple):
    """Some phases, which lead to no others, with the moves that they have at each level from `low` to `high`."""

    low: int
    high: int
    moves: dict[Phase, list[RelativeMove]]


def run_around(expansion: PhaseExpansion, phase: Phase, level: int, ceiling: int, most_phases: int) -> Run | None:
    """The levels below the ceiling on which the rules are as they are on this one. None if they are not constant."""
    notes = LocalNotes(level)
    structure = _SymbolicReading(expansion, {phase: level}, notes, most_phases).structure
    low = math.ceil(min(notes.low, ceiling))
    high = math.floor(min(notes.high, ceiling - 1))
    if not structure.repeat or structure.tied or not low <= level <= high:
        return None
    if not all(_holds(expansion, structure, each) for each in (low, (low + high) // 2, high)):
        return None
    return Run(low, high, structure.moves)


class _SymbolicReading:
    def __init__(
        self, expansion: PhaseExpansion, seeds: dict[Phase, int], notes: Notes, most_phases: int = MAX_TAIL_PHASES
    ) -> None:
        self.notes = notes
        self._rules = expansion.reader.rules
        self._expansion = expansion.of(self._guarded)
        self._seeds = seeds
        self._highest_seed = max(seeds.values())
        self._of_seeds: set[int] = set()
        self._varies = self._refused = self._level_in_phase = self._looked_up = False
        try:
            structure = closure(seeds, self._moves, most_phases)
            # Endless phases may each have a higher threshold, as in n > second_field.
            self.thresholds = self._of_seeds if structure.endless else self.notes.thresholds
        except EndlessError:
            structure = TailStructure()
            self.thresholds = self._before_call
            self._refused = True
        structure.endless |= self._level_in_phase
        structure.may_loop = self._refused
        structure.opaque = self._refused or self._looked_up or self.notes.sampled
        structure.repeat &= not (structure.opaque or self._varies)
        self.structure = structure

    @property
    def _before_call(self) -> set[int]:
        return self.notes.thresholds - self.notes.latest

    def _guarded(self, *state: Any) -> list[Any]:
        """A table would answer the symbol with its default, and hide its thresholds. Dicts of targets are no tables."""
        self.notes.begin_call()
        listed = listed_events(self._rules(*state))
        keys = [key for event in listed if isinstance(event, Rate | Timer) for key in _keys(event.target)]
        levels = [key[0] if isinstance(key, tuple) else key for key in keys]
        self._looked_up |= self.notes.hashes > sum(isinstance(level, SymbolicLevel) for level in levels)
        return listed

    def _moves(self, phase: Phase) -> list[RelativeMove]:
        try:
            moves = self._expansion.moves(((SymbolicLevel(self.notes), *phase[0]), phase[1]))
        except (InvalidModelError, LimitError, TypeError, ArithmeticError):
            moves = []
            self._refused = True
        if phase in self._seeds:
            self._of_seeds = set(self.notes.thresholds)
        return [relative for move in moves if (relative := self._relative(move))]

    def _relative(self, move: Move) -> RelativeMove | None:
        value, kind, name, ((level, *others), running) = move
        restart = not isinstance(level, SymbolicLevel)
        jump = level if restart else level.offset
        level_in_phase = any(isinstance(each, SymbolicLevel) for each in others)
        self._level_in_phase |= level_in_phase
        self._varies |= isinstance(value, SymbolicLevel) or jump is None or level_in_phase
        # A fixed level above the seeds may be made of their other fields, as in (a + b + 1, a + 1, b).
        self._varies |= restart and level > self._highest_seed
        if jump is None or level_in_phase:
            return None
        return RelativeMove(value, kind, name, jump, restart, (tuple(others), running))


def _keys(target: Any) -> list[Any]:
    return list(target) if isinstance(target, dict) else []


def _holds(expansion: PhaseExpansion, structure: TailStructure, level: int) -> bool:
    """Whether a real level has these moves, as it need not if the rules ask for its type or catch errors."""

    def placed(move: RelativeMove) -> Move:
        others, running = move.phase
        return move.value, move.kind, move.name, ((move.jump + level * (not move.restart), *others), running)

    try:
        return all(
            expansion.moves(((level, *others), running)) == [*map(placed, moves)]
            for (others, running), moves in structure.moves.items()
        )
    except (InvalidModelError, LimitError):
        return False
