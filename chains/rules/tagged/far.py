"""All the ranks of a tail at once, where arrivals and service go on there without regard to each other.

Let the line advance by the same `stride` each time, and let each advance be a fresh start for the server. Then a
customer who joins far back waits for the rest of the current stride, and for a number of independent, whole ones. The
transform of that time, over all far nodes, follows from its balance across a cut: `mam.regenerative.absorbing.balance`.
A load near 1 or a heavy tail costs nothing this way.
"""

from typing import NamedTuple

import numpy as np

from chains.rules.tagged.balanced import AcrossCut, BalancedTime
from chains.rules.tagged.joining import Journey
from chains.rules.tagged.lumping import keeps_timer
from chains.rules.tagged.ranks import Ranks, with_kinds_settled
from chains.rules.tagged.stages import EVERYONE
from mam.arrays import Bools, Floats, Ints
from mam.regenerative.absorbing.balance import Balance
from mam.regenerative.absorbing.graphs import components, hashed, signatures
from mam.regenerative.absorbing.process import ABSORBED, EXTRA_ROWS, LOST, AbsorbingProcess, Starts
from mam.regenerative.absorbing.time import AbsorptionTime
from mam.regenerative.process import NO_TIMER, SUBORDINATED, copies


class FarLevels(NamedTuple):
    """The `nodes` above the cut, where the line is at least `cut` long. After `settling` advances from there, each
    further one starts the server in the classes `renewal`, with the probabilities `chances`.

    A node's `sector` is what no move of the server changes: the phase of the arrivals, and the line modulo the stride.
    `changes` lists the transitions that do change it, or bring customers, out of one node of each sector.
    """

    nodes: Bools
    cut: int
    stride: int
    settling: int
    renewal: Ints
    chances: Floats
    sector: Ints
    changes: Ints


def far_levels(journey: Journey, least_cut: int = 0) -> FarLevels | None:
    """None if the tail is not of that kind."""
    levels, stage, classes = journey.levels, journey.stage, journey.classes
    moves, keys, size = levels.moves, levels.keys, levels.process.size
    samples = np.arange(size - levels.graph.process.phases, size)
    own = np.flatnonzero(moves.source >= samples[0])
    source, target, advance = moves.source[own], moves.target[own], stage.advance[own]
    strides = np.unique(advance[advance > 0])
    if stage.drawn[own].any() or len(strides) != 1 or strides[0] == EVERYONE or levels.width % strides[0]:
        return None
    stride = int(strides[0])
    unfelt = keeps_timer(levels)[own] & (classes.of[source] == classes.of[target]) & (advance == 0)
    timer_runs_on = (moves.kind[own] == SUBORDINATED) & (classes.timer_of[classes.of[target]] != NO_TIMER)
    if (~unfelt & (levels.jumps[own] > 0)).any() or (timer_runs_on & (advance > 0)).any():
        return None

    phase_of = np.full(keys.max() + 1, -1)
    phase_of[keys[samples]] = np.arange(len(samples))
    source, target = phase_of[keys[source]], phase_of[keys[target]]
    sectors = components(source[~unfelt], target[~unfelt], len(samples))
    changing = unfelt & ((levels.jumps[own] > 0) | (sectors[source] != sectors[target]))
    labels = hashed(sectors[target], levels.jumps[own])[changing]
    looks = hashed(
        signatures(source[changing], labels, moves.values[0, own[changing]], len(samples)),
        stage.length[samples] % stride,
    )
    firsts = np.unique(sectors, return_index=True)[1]
    renewal = _renewal(journey, own, source, target, len(samples))
    if renewal is None or (looks != looks[firsts[sectors]]).any():
        return None

    phases = phase_of[keys]
    labels = hashed(keys[moves.target], levels.jumps, stage.advance, stage.drawn, moves.kind)
    looks = hashed(signatures(moves.source, labels, moves.values[0], size), levels.process.levels - stage.length)
    unlike = looks != looks[samples[phases]]
    if (classes.free_to >= stage.length)[samples].all():
        unlike |= classes.free_to < stage.length
    else:
        # Those who join just below the cut are to stand for all above it. So every way in must lie lower still.
        least_cut = max(
            least_cut, int(stage.length[: levels.graph.process.boundary].max() + levels.jumps.max()) + stride
        )
    settling = renewal[0]
    least = max(int(stage.length[unlike & (phases >= 0)].max(initial=0)) + 1, stride * (1 + settling), least_cut)
    cut = -(-least // stride) * stride
    if cut + levels.jumps.max() + stride > stage.length[samples].min():
        return None
    nodes = (phases >= 0) & (stage.length >= cut)
    return FarLevels(nodes, cut, stride, *renewal, sectors[phases], own[changing & (firsts[sectors[source]] == source)])


def _renewal(journey: Journey, own: Ints, source: Ints, target: Ints, phases: int) -> tuple[int, Ints, Floats] | None:
    """How many advances it takes until all lead to the classes in the same way; and that way."""
    moves, advancing = journey.levels.moves, journey.stage.advance[own] > 0
    ends = journey.classes.of[moves.target[own]]
    # Firings and rates out of one phase are different ways to advance.
    ways = np.unique(3 * source + moves.kind[own], return_inverse=True)[1]
    chances = moves.values[0, own] / np.maximum(np.bincount(ways, moves.values[0, own] * advancing), 1e-300)[ways]
    looks = signatures(ways[advancing], hashed(ends[advancing]), chances[advancing], len(own))[ways]
    possible = np.ones(phases, bool)
    for settling in range(phases + 1):
        taken = np.flatnonzero(advancing & possible[source])
        if len(np.unique(looks[taken])) == 1:
            one_way = advancing & (ways == ways[taken[0]])
            return settling, ends[one_way], chances[one_way]
        before, possible = possible, np.zeros(phases, bool)
        possible[target[taken]] = True
        while not possible[following := target[possible[source] & ~advancing]].all():
            possible[following] = True
        if (possible == before).all():
            break
    return None


def _never_free(journey: Journey, ranks: Ranks, process: AbsorbingProcess, starts: Starts) -> float:
    """The weight of those who meet a node that is unlike its class, before enough customers stand behind them."""
    states, nodes = ranks.node_states()
    stopping = np.full(process.size + EXTRA_ROWS, LOST)
    stopping[states] = np.where(journey.classes.unlike[nodes], ABSORBED, states)
    moves = with_kinds_settled(process.moves._replace(target=stopping[process.moves.target]), process.timer_of)
    stopped = process._replace(moves=moves)
    if (stopping[starts.state] == ABSORBED).any():
        return journey.delayed
    starts = starts.taken(stopping[starts.state] != LOST)
    return float(AbsorptionTime(stopped, starts, journey.precision).at_zero(0, 1.0)[0, 0])


class Balanced(BalancedTime):
    """The customers who find the far levels, and in a list all the others.

    The former are taken to have enough customers behind them before it matters. `doubt` is the weight of those who may
    not, judged by those who join just below the cut.
    """

    def __init__(self, journey: Journey, far: FarLevels) -> None:
        self.journey = journey
        self.at_once = journey.at_once
        self.delayed = journey.delayed
        self.typical = 1 / journey.levels.throughput
        self._far = far
        moves, jumps = journey.levels.moves, journey.levels.jumps
        self._sectors = int(far.sector[far.nodes].max()) + 1
        arrivals = journey.arrivals(~far.nodes)
        self.doubt = 0.0
        self.cut = far.cut
        if journey.flows @ (far.nodes[moves.source] * np.maximum(jumps, 0)) <= journey.floor:
            _, process, starts, _ = journey.followed(arrivals, ~far.nodes, int(arrivals.rank.max(initial=0)))
            super().__init__(AbsorptionTime(process, starts, journey.precision))
            return

        # Those who join above the cut are followed from the advance at which the balance leaves them.
        changes, place = copies(jumps[far.changes])
        changes = far.changes[changes]
        rank = far.cut - far.stride * (1 + far.settling) + journey.stage.length[moves.source[changes]] % far.stride
        rank += place + 1
        always_free = (journey.classes.free_to >= journey.stage.length)[far.nodes].all()
        top = int(max(rank.max(initial=0), arrivals.rank.max(initial=0)))
        ranks, process, starts, start_ranks = journey.followed(arrivals, ~far.nodes, top)
        if not always_free:
            self.doubt = far.cut * _never_free(
                journey, ranks, process, starts.taken(start_ranks > far.cut - far.stride)
            )
        later, origins = self._renewed(ranks, rank, moves.values[0, changes])
        groups = np.append(np.zeros_like(starts.state), 1 + far.sector[moves.source[changes]][origins])
        time = AbsorptionTime(process, starts.joined(later), journey.precision, groups, 1 + self._sectors)
        super().__init__(time, self._across_the_cut())

    def _renewed(self, ranks: Ranks, rank: Ints, weights: Floats) -> tuple[Starts, Ints]:
        origins, ways = copies(np.full(len(rank), len(self._far.renewal)))
        states = ranks.state(ranks.class_units(self._far.renewal[ways]), rank[origins])
        return Starts.fresh(states, weights[origins] * self._far.chances[ways]), origins

    def _across_the_cut(self) -> AcrossCut:
        """The time until the line has advanced `settling` strides past the cut."""
        journey, far, sectors = self.journey, self._far, self._sectors
        levels, length, moves = journey.levels, journey.stage.length, journey.levels.moves
        source, target = moves.source[far.changes], moves.target[far.changes]
        rises = (length[source] % far.stride + levels.jumps[far.changes]) // far.stride
        rates = np.zeros((rises.max() + 1, sectors, sectors))
        np.add.at(rates, (rises, far.sector[source], far.sector[target]), moves.values[0, far.changes])

        crossing = np.flatnonzero((far.nodes[moves.source] != far.nodes[moves.target]) & (journey.flows > 0))
        entering = far.nodes[moves.target[crossing]]
        ends = moves.target[crossing]
        sector = far.sector[np.where(entering, ends, moves.source[crossing])]
        flows = np.where(entering, 1.0, -1.0) * journey.flows[crossing]
        strides = np.where(entering, (length[ends] - far.cut) // far.stride + 1, 0) + far.settling
        top = far.stride * int(max(strides.max(), rises.max()))
        ranks = Ranks(levels, journey.stage, journey.classes, journey.ending, top, np.zeros_like(far.nodes))
        process = journey.process([(ranks.timer_of, ranks.moves())])
        states = ranks.state_or_sequel(ends, ranks.class_units(journey.classes.of[ends]), far.stride * strides)
        starts, origins = journey.timed_starts(process, Starts.fresh(states, flows), crossing, ~far.nodes)
        whole, counts = self._renewed(ranks, far.stride * np.arange(1, len(rates)), np.ones(len(rates) - 1))
        groups = np.append(sector[origins], sectors + counts)
        times = AbsorptionTime(process, starts.joined(whole), journey.precision, groups, sectors + len(rates) - 1)
        parts = components(far.sector[source], far.sector[target], sectors)
        return AcrossCut(Balance(rates, -np.bincount(sector, flows, sectors).astype(float), parts), times)

    def doubt_within(self, horizon: float) -> float:
        return self.doubt

    def doubt_of_moment(self, order: int) -> float:
        return self.doubt / (self.journey.delayed or 1.0)
