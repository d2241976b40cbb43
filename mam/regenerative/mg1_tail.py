"""A tail whose level does not fall under a timer. Its embedded chain is M/G/1-type, and its jumps may be heavy-tailed.

The blocks A[k] move the chain by k - 1 blocks. G is found for the chain in which the longest jumps are cut short. That
leaves G as it is, since from high enough up the phase of the return is forgotten. What the cut takes from the moments
is then put back, from the moments of the jumps.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mam.arrays import Floats, Ints, at_any_point, distinct
from mam.jit import kernel
from mam.linalg.blas import multiply
from mam.linalg.stacks import Stack
from mam.refinement import Estimate, Refinement
from mam.regenerative.batches import check_room
from mam.regenerative.embedded import regenerations
from mam.regenerative.mixing import Mixing
from mam.regenerative.process import SHARES, Process
from mam.regenerative.sequences import FORGOTTEN, BlockSequence, add_convolution, dot, largest_share, moved, product
from mam.regenerative.solution import by_share, with_tail
from mam.regenerative.subordinated import SubordinatedChains, Subordination
from mam.regenerative.uniformization import Uniformization
from mam.renewal import Recursion, moments_from_flows
from mam.scalar.series import check_work
from mam.structured.iteration import fold
from mam.structured.ladder import Ladder
from mam.structured.repeating import Repeating

_LEAST_MARGIN = 32
_LIGHT_TAIL = 1024  # Light tails end before this many blocks.


class TailPeriods(NamedTuple):
    """Some periods, by the block of the tail. Entry k of `next_starts` is for block k - 1, by regeneration phase."""

    next_starts: BlockSequence
    shares: BlockSequence


class _Listing:
    """Some periods, listed as far as they are asked for. Once they are seen to end, they are not followed again."""

    def __init__(self, subordination: Subordination, periods: Callable[[SubordinatedChains], Stack]) -> None:
        self._subordination = subordination
        self._periods = periods
        self._known: TailPeriods | None = None
        self._length = self._order = 0
        self._whole = False

    def up_to(self, length: int, order: int) -> TailPeriods:
        if self._known is not None:
            if self._whole:
                heads = (head for head, _ in self._known)
                return TailPeriods(*(BlockSequence(head, np.zeros((order + 1, *head.shape[1:]))) for head in heads))
            if self._length >= length and self._order >= order:
                return self._known
            if self._length < _LIGHT_TAIL < length:
                self.up_to(_LIGHT_TAIL, order)
                return self.up_to(length, order)
        chains = SubordinatedChains(self._subordination, length, order)
        return self.note(chains, self._periods(chains))

    def note(self, chains: SubordinatedChains, shares: Stack) -> TailPeriods:
        """Keep the periods as they were found on these chains."""
        places = chains.places
        next_starts = places.by_block(chains.next_starts(shares), chains.process.regeneration_phases)
        known = self._known = TailPeriods(next_starts, places.by_block(shares))
        self._length = places.blocks
        self._order = places.order
        self._whole = not (known.next_starts.rest.any() or known.shares.rest.any())
        return known


@kernel
def _rows_of_powers(passage: Floats, exits: Ints, heights: Ints, phases: Ints, rows: Floats) -> None:
    """rows[:, i] gets row phases[i] of G^heights[i], in the columns `exits`. The heights ascend."""
    size = passage.shape[1]
    power, following = np.empty((size, len(exits))), np.empty((size, len(exits)))
    for point in range(len(passage)):
        for i in range(size):
            for j in range(len(exits)):
                power[i, j] = i == exits[j]
        reached, settled = 0, False
        for place in range(len(heights)):
            while reached < heights[place] and not settled:
                multiply(following, passage[point], power, 0.0)
                reached, settled = reached + 1, True
                for i in range(size):
                    total = 1e-300
                    for j in range(len(exits)):
                        total += following[i, j]
                    for j in range(len(exits)):
                        settled &= power[i, j] == following[i, j] / total
                        power[i, j] = following[i, j] / total
            for j in range(len(exits)):
                rows[point, place, j] = power[phases[place], j]


class MG1Solution:
    def __init__(self, process: Process) -> None:
        assert process.tail is not None
        self._process = process
        self._below = process.tail.below[process.regeneration_phases]
        subordination = Subordination(Uniformization(process))
        # One period from each regeneration phase. Their next starts are the blocks A[k].
        entries = process.boundary + process.regeneration_phases
        self._from_block_zero = _Listing(subordination, lambda chains: chains.all_periods(entries))
        self._find_passage()

        chains = SubordinatedChains(subordination, self._margin + int(process.transitions.offset.max()) + 2)
        weights, self.solver_error, diagnostics = regenerations(chains, process.regeneration_states, self._returns)
        shares = chains.weighted(weights)
        self.boundary = by_share(shares.dense(len(SHARES) * process.boundary))
        # All periods that start in the boundary, with their weights.
        self._from_boundary = _Listing(subordination, lambda chains: chains.weighted(weights))
        self._from_boundary.note(chains, shares)

        self.rounding = subordination.uniformization.rounding
        self.tail_error = 4 * (self._ladder.error + self._ladder.residual) + 8 * FORGOTTEN
        self.diagnostics = with_tail(diagnostics, process.tail, "M/G/1-type", self._ladder)

    def _find_passage(self) -> None:
        """G, with jumps cut at a margin past which the cut makes no difference."""

        order = 2 if self._process.points == 1 else 3  # The listing then serves for the first moments too.

        def solved(margin: int) -> BlockSequence:
            jumps = self._from_block_zero.up_to(margin + 3, order).next_starts
            self._margin = margin
            self._ladder = Ladder(Repeating(np.concatenate([jumps.head, jumps.rest[:1]]), mirrored=False), "auto")
            passage = self._ladder.passage
            self._passage = Mixing(passage / passage.sum(axis=2, keepdims=True), np.zeros(passage.shape[:2]))
            return jumps

        moves = self._process.transitions
        least = max(_LEAST_MARGIN, int(moves.offset[moves.source >= self._process.boundary].max()) + 3)
        refinement = Refinement(solved(least), lambda _: solved(2 * self._margin), kept=1)
        refinement.settle(lambda stages: self._misplaced(stages[-1], 0))
        self._cut_off = refinement.finest.rest[1]  # The mean length that the cut takes from the jumps.

    def _misplaced(self, jumps: BlockSequence, block: int) -> Estimate:
        """The share of the moments that comes back to `block`, from jumps that are not listed, in an unknown phase."""
        if not jumps.rest.any():
            return Estimate(0.0, FORGOTTEN)
        gap = len(jumps.head) - block
        totals = BlockSequence(*(np.einsum("kpij->kpi", part) for part in (jumps.head[block:], jumps.rest)))
        shares = largest_share(totals.beyond(0, len(totals.rest) - 1), moved(totals.rest, gap))
        if shares.max() > FORGOTTEN:
            shares *= self._passage.distance(gap)
        return Estimate(float(shares.max()), FORGOTTEN)

    def _returns(self, starts: Stack) -> Stack:
        """What starts h blocks above the boundary comes back to it by the law G^h."""
        process, passage = self._process, self._passage.matrix
        boundary, points = process.boundary, process.points
        places = distinct(starts.indices[starts.indices >= boundary] - boundary)
        if not len(places):
            return starts
        heights, phases = np.divmod(places, process.phases)
        phases = process.regeneration_phases.searchsorted(phases)
        is_exit = at_any_point(passage.sum(axis=1))
        is_exit[phases[heights == 0]] = True
        exits = is_exit.nonzero()[0]
        rows = np.empty((points, len(places), len(exits)))
        _rows_of_powers(passage, exits, heights, phases, rows)
        staying = np.arange(boundary)
        numbers = np.concatenate([staying, boundary + places.searchsorted(np.arange(places[-1] + 1))])
        back = Stack.joined(
            [Stack.units(staying, boundary, points), Stack.of_dense(rows, self._below[exits], boundary)]
        )
        return starts.renumbered(numbers, back.shape[0]) @ back

    def _flow_reaching(self, source: _Listing, length: int, order: int) -> TailPeriods:
        """The source with, as entry j of its next starts, the sum over k > j of entry k times G^(k - j - 1): the flow
        that reaches block j at all, by a jump to it or on the way down from above."""

        def listed(margin: int) -> tuple[int, TailPeriods]:
            return margin, source.up_to(length + margin + 1, order + 1)

        refinement = Refinement(listed(self._margin), lambda last: listed(2 * last[0]), kept=1)
        refinement.settle(lambda stages: self._misplaced(stages[-1][1].next_starts, length + 1))
        found = refinement.finest[1]
        head, rest = found.next_starts
        passage = self._passage
        near = BlockSequence(fold(head, passage.matrix), np.zeros((order + 1, *head.shape[1:])))
        if not rest.any():
            return TailPeriods(near, found.shares)
        # In the generating function, an entry k that is not listed adds (z^k - G^k) / (z - G). With L the limit of G^k,
        # and D its deviation matrix, that is L (z^k - 1) / (z - 1) + z^k D / (I + (z - 1) D). The first part shifts the
        # order of the moments by 1, and the second is a product with the series of D, -D^2, D^3, ...
        gap = len(head) - length
        far = moved(rest[: order + 2], gap)
        moments = near.beyond(length, order) + dot(far[1:], passage.limit)
        mixed = passage.distance(gap - 1) < 1e-3
        if mixed.any():
            powers = [passage.deviation * mixed[:, None, None]]
            for _ in range(order):
                powers.append(-powers[-1] @ passage.deviation)
            moments += product(np.where(np.isinf(far[:-1]), 0.0, far[:-1]), np.array(powers))
        reaching = BlockSequence(near.head[:length] + rest[0] @ passage.limit, np.maximum(moments, 0.0))
        return TailPeriods(reaching, found.shares)

    @cached_property
    def _total(self) -> Floats:
        """What a flow into any block adds to the regenerations of all blocks together.

        With T that of the cut chain, and the length that the cut took fed back: (I - T cut_off L)^-1 T.
        """
        total = self._ladder.total
        if not self._cut_off.any():
            return total
        feedback = total @ self._cut_off @ self._passage.limit
        solved = np.linalg.solve(np.eye(total.shape[1]) - feedback, total)
        return np.where(total + feedback @ total > 0, np.maximum(solved, 0.0), 0.0)

    def _regenerations(self, entering: BlockSequence, climbs: BlockSequence, length: int, order: int) -> BlockSequence:
        """x[j] = (entering[j] + the sum over i < j of x[i] climbs[j - i]) times the sojourn matrix of a block.

        That is Ramaswami's recursion. Summed against C(j, r), it gives each moment of the rest from the lower ones.
        """
        times = self._ladder.times
        points, size, _ = times.shape
        band = min(len(climbs.head), length) - 1
        check_work(length, band * size**2)
        seeds = entering.head[:length, :, 0].swapaxes(0, 1) @ times
        listed = np.zeros((points, length, size))
        listed[:, : seeds.shape[1]] = seeds
        if band > 0:
            Recursion(climbs.head[1 : band + 1], times).advance(listed.reshape(points, -1))
        head = np.ascontiguousarray(listed.swapaxes(0, 1))[:, :, None]
        starts = BlockSequence(head, np.zeros((order + 1, points, 1, size)))
        flows = entering.beyond(length, order)
        add_convolution(starts, climbs, BlockSequence(np.empty((0, points, 1, size)), flows))
        starts.rest[:, :, 0] = moments_from_flows(flows[:, :, 0], climbs.beyond(0, order), self._total)
        return starts

    def blocks(self, length: int, order: int) -> BlockSequence:
        check_room(self._process.points, length * len(SHARES) * self._process.phases)
        entering, brought = self._flow_reaching(self._from_boundary, length, order)
        climbs, own = self._flow_reaching(self._from_block_zero, length, order)
        climbs.head[0] = 0.0  # The flow back into the same block is part of the sojourn matrix.
        shares = BlockSequence(brought.padded(length), brought.beyond(length, order))
        add_convolution(self._regenerations(entering, climbs, length, order), own, shares)
        return BlockSequence(by_share(shares.head), by_share(shares.rest))
