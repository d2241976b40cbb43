"""A tail whose level does not rise under a timer. Its embedded chain is G/M/1-type.

The blocks A[k] move the chain by 1 - k blocks, and the regenerations of block j are x R^j (Neuts, "Matrix-Geometric
Solutions in Stochastic Models"). A step of a subordinated chain is P0 within a block and P1 one block down, so after k
steps the periods from all blocks together stand at x R^j Y[k] in block j, where

    Y[0] = I,    Y[k + 1] = Y[k] P0 + R Y[k] P1.

Block 0 thus stands for the whole tail, and x Y[k] P1 is what falls into the boundary.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mam.arrays import TINY, Floats, at_any_point, diagonal_of
from mam.errors import LimitError, UnstableError
from mam.linalg.stacks import Stack
from mam.refinement import Estimate, Refinement
from mam.regenerative.batches import check_room
from mam.regenerative.embedded import regenerations
from mam.regenerative.places import MAX_PLACES
from mam.regenerative.powers import PowerSums, without_timer
from mam.regenerative.process import NO_TIMER, SHARES, Process
from mam.regenerative.sequences import FORGOTTEN, BlockSequence, dot
from mam.regenerative.solution import by_share, with_tail
from mam.regenerative.subordinated import SubordinatedChains, Subordination, as_one_row
from mam.regenerative.uniformization import Uniformization
from mam.renewal import moments_from_flows
from mam.structured.ladder import Ladder
from mam.structured.repeating import Repeating
from mam.structured.tail import doubled_leap

_LEAST_BLOCKS, _MOST_GROWTH = 64, 16
NEGLIGIBLE_FALLS = 1e-15


def upside_down(process: Process) -> Process:
    """The tail alone, with its falls as rises, as the subordinated chains follow them. Its roots are the phases in
    which it regenerates."""
    alone = process.tail_alone()
    moves = alone.transitions._replace(offset=-alone.transitions.offset)
    return replace(alone, transitions=moves, roots=process.regeneration_phases)


def with_regular_top(process: Process) -> Process:
    """A truncation whose last block is entered only as any block of the tail is: from the block below."""
    moves = process.transitions
    return process.truncated(int(moves.offset[moves.source < process.boundary].max(initial=-1)) + 3)


class _RateMatrix(NamedTuple):
    """The equation for R, solved with falls cut short at `length` blocks. `ladder` is None if that left it unstable.

    The cut falls enter the equation with the weight R^length. Near a load of 1, an error in the equation moves 1 - R,
    relatively, by its own size over (1 - R)^2: that is `error`. `blocks_above` is about 1 / (1 - R). Both are the
    largest of any point.
    """

    length: int
    rise: Floats  # A[0]
    ladder: Ladder | None
    blocks_above: float
    error: float


def _rate_matrix(falling: Subordination) -> _RateMatrix:
    phases = falling.process.roots

    def solved(length: int) -> _RateMatrix:
        chains = SubordinatedChains(falling, length)
        blocks, longer = chains.places.by_block(chains.next_starts(chains.all_periods(phases)), phases)
        try:
            ladder = Ladder(Repeating(np.concatenate([blocks, longer]), mirrored=True), "auto")
        except UnstableError:
            if not longer.any():
                raise
            return _RateMatrix(length, blocks[0], None, math.inf, math.inf)
        blocks_above = 1 + diagonal_of(blocks[0] @ ladder.total).sum(axis=1)
        weight = diagonal_of(np.linalg.matrix_power(ladder.passage, length)).sum(axis=1)
        errors = longer[0].sum(axis=2).max(axis=1) * weight * blocks_above**2
        return _RateMatrix(length, blocks[0], ladder, float(blocks_above.max()), float(errors.max()))

    def lengthened(last: _RateMatrix) -> _RateMatrix:
        enough = last.length + last.blocks_above * math.log(last.error / NEGLIGIBLE_FALLS) + _LEAST_BLOCKS
        return solved(math.ceil(min(enough, _MOST_GROWTH * last.length)))

    refinement = Refinement(solved(_LEAST_BLOCKS), lengthened, kept=1)
    refinement.settle(lambda stages: Estimate(stages[-1].error, NEGLIGIBLE_FALLS))
    return refinement.finest


class GM1Solution:
    """The last block of `with_regular_top(process)` is the block 0 of the equations, and the others count as boundary.

    Let u be the flow from there into block 0, and N the visits to block 0 before the chain goes below it. Then x = u N.
    With Omega-hat and Psi-hat the sums of Y[k], and of what has fallen from it, weighted as in Omega and Psi,

        N (Omega-hat Delta + Psi-hat Q-bar)    is where a unit of u comes back to the boundary,
        x Omega-hat and x Psi-hat              are what the tail's periods add to the boundary and to block 0.
    """

    def __init__(self, process: Process) -> None:
        assert process.tail is not None
        points = process.points
        self._phases = process.phases
        self._chains = chains = SubordinatedChains(Subordination(Uniformization(with_regular_top(process))))
        size = chains.process.size
        self._top = top = size - process.phases
        self._entries = top + process.regeneration_phases
        falling = Subordination(Uniformization(upside_down(process)))
        _, self._rise, ladder, _, _ = _rate_matrix(falling)
        assert ladder is not None
        self._ladder = ladder

        from_tail = self._periods_from_tail()
        # A landing in block 0 is one of the A[k], and so already part of N.
        coming_back = ladder.times @ chains.next_starts(from_tail).dense(top)
        coming_back /= np.maximum(coming_back.sum(axis=2, keepdims=True), TINY)
        staying = np.arange(top)
        back = Stack.joined([Stack.units(staying, top, points), Stack.of_dense(coming_back, staying, top)])
        numbers = np.concatenate([staying, top + process.regeneration_phases.searchsorted(np.arange(process.phases))])
        states = chains.process.regeneration_states
        weights, self.solver_error, diagnostics = regenerations(
            chains, states[states < top], lambda starts: starts.renumbered(numbers, back.shape[0]) @ back
        )

        from_boundary = chains.weighted(weights)
        self._first_block = chains.next_starts(from_boundary).dense()[:, :, self._entries] @ ladder.times  # x
        periods = from_tail.dense()
        shares = by_share(from_boundary.dense() + self._first_block @ periods)
        self.boundary = shares[:, :, : process.boundary]
        below_top = shares[:, :, process.boundary : top].reshape(points, len(SHARES), -1, process.phases)
        self._blocks_below = below_top.transpose(2, 0, 1, 3)
        self._shares = periods[:, :, len(SHARES) * top :].copy()

        self.rounding = np.maximum(falling.uniformization.rounding, chains.uniformization.rounding)
        self.tail_error = 4 * (ladder.error + ladder.residual) + 8 * FORGOTTEN
        self.diagnostics = with_tail(diagnostics, process.tail, "G/M/1-type", ladder)

    def _steps_of_y(self) -> Stack:
        """The recursion for Y on its rows laid end to end, each with its own copy of the boundary:
        I (x) P + R transposed (x) P1."""
        steps, top = self._chains.steps, self._top
        count, size = len(self._entries), steps.shape[0]
        sources, targets = steps.sources, steps.indices
        down = ((sources >= top) & (targets < top)).nonzero()[0]
        transposed = self._ladder.passage  # Of R.
        rows, columns = at_any_point(transposed).nonzero()
        entries = count * (len(SHARES) * size + steps.nnz) + len(rows) * len(down)
        check_room(steps.points, entries)
        if entries > 3 * MAX_PLACES:
            raise LimitError(f"a G/M/1-type tail of {count:,} phases over {top:,} boundary states is over the limit.")
        copies = size * np.arange(count)[:, None]
        falls = transposed[:, rows, columns].T[:, None] * steps.data[down]
        return Stack.of_entries(
            np.concatenate([copies + sources, copies[rows] + sources[down]], axis=None),
            np.concatenate([copies + targets, copies[columns] + targets[down] + self._phases], axis=None),
            np.concatenate([*[steps.data] * count, falls.reshape(-1, steps.points)]),
            (count * size, count * size),
        )

    def _periods_from_tail(self) -> Stack:
        """Row i sums the periods from all blocks j, weighted by row i of R^j."""
        chains, steps = self._chains, self._steps_of_y()
        count, size = len(self._entries), chains.process.size
        timers = chains.process.timer_of[self._entries]
        identity = size * np.arange(count) + self._entries
        parts = []
        for timer in sorted(set(timers.tolist())):
            start = as_one_row([Stack.units(identity[timers == timer], count * size, steps.points)])
            if timer == NO_TIMER:
                parts.append(without_timer(start).shares)
            else:
                parts.append(next(PowerSums(chains.uniformization, timer, steps).sparsely(start)).periods.shares)
        joined = Stack.joined(parts)
        rows, columns = np.divmod(joined.indices, len(SHARES) * size)
        return Stack.of_entries(rows, columns, joined.data, (count, len(SHARES) * size))

    def _regenerations(self, count: int) -> Floats:
        """x R^j for j below `count`, by doubling: (points, count, regeneration phases)."""
        listed = np.empty((len(self._rise), count, self._rise.shape[1]))
        listed[:, :1] = self._first_block
        leap = self._rise @ self._ladder.times  # R
        passed = leap.sum(axis=2, keepdims=True)
        above = self._rise @ self._ladder.total.sum(axis=2, keepdims=True)
        done = 1
        while done < count:
            if done > 1:
                leap, passed = doubled_leap(leap, passed, above)
            listed[:, done : 2 * done] = listed[:, : min(done, count - done)] @ leap
            done *= 2
        listed[listed < TINY] = 0.0
        return listed

    def blocks(self, length: int, order: int) -> BlockSequence:
        """Block j holds x R^j times the part of Omega-hat and Psi-hat that lies in block 0."""
        check_room(len(self._rise), length * len(SHARES) * self._phases)
        listed = self._regenerations(max(length - len(self._blocks_below), 1))
        flows = np.zeros((order + 1, *listed[:, 0].shape))
        flows[0] = (listed[:, -1:] @ self._rise)[:, 0]
        spans = np.zeros((order + 1, *self._rise.shape))
        spans[:2] = self._rise
        moments = moments_from_flows(flows, spans, self._ladder.total).swapaxes(0, 1)
        head, rest = (by_share(dot(each, self._shares).swapaxes(0, 1)[:, :, None]) for each in (listed, moments))
        return BlockSequence(np.concatenate([self._blocks_below, head]), rest)
