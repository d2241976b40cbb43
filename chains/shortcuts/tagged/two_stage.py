"""A customer in two stages, where later arrivals may bring on the fast rate."""

from functools import partial
from typing import NamedTuple

import numpy as np

from chains.distributions import Distribution, Exponential
from chains.distributions.timer import DistributionTimer
from chains.shortcuts.tagged.building import OVER, Builder, Customers, draws_of, law_of
from chains.shortcuts.tagged.n_policy import up_to_threshold
from mam.arrays import Floats
from mam.regenerative.absorbing.process import ABSORBED, LOST
from mam.regenerative.absorbing.time import AbsorptionTime
from mam.regenerative.process import FIRING, SUBORDINATED
from mam.regenerative.staircase import TimerRow, across_layers, by_orders, by_points, check_work
from mam.regenerative.sums import Draws
from mam.scalar.gm1 import SwitchingGM1
from mam.scalar.series import finite
from mam.transforms.counts import count_band
from mam.transforms.inversion import FIRST_TERMS
from mam.transforms.law import Law
from mam.transforms.line import Complexes, Line

_BATCH_ENTRIES = 1 << 22


def two_stage_law(
    interarrival: Distribution, rate: float, fast_rate: float, embedded: SwitchingGM1, served: bool, mean: float
) -> Law:
    customers = partial(_customers, interarrival, rate, fast_rate, embedded, served)
    return law_of(customers, mean, [interarrival], 1 / (1 - 1 / embedded.drift.item()))


def _customers(
    interarrival: Distribution, rate: float, fast_rate: float, embedded: SwitchingGM1, served: bool, floor: float
) -> Customers:
    """The embedded chain gives the number that an arrival finds, and the rate in force."""
    threshold, visits = embedded.boundary_levels, embedded.visits()
    total = sum(each.total().item() for each in visits)
    regular, fast = (each.head(threshold + 1)[0] / total for each in visits)
    chain, services = Builder(floor), draws_of(Exponential(1 / fast_rate))
    own = chain.after_draws(services, served, OVER)
    chain.start_in(chain.after_some(services, finite(fast[None, :-1]), own, threshold), 1.0)
    # From the threshold on, the number found is geometric. So many services take an exponential time.
    gap = embedded.decay.gap.item()
    geometric = chain.after(DistributionTimer(Exponential(1 / (fast_rate * gap))), own)
    chain.start_in(chain.after_draws(services, threshold - 1, geometric), fast[-1] / gap)

    if not rate:
        chain.start_in(up_to_threshold(chain, threshold, draws_of(interarrival), services, own), 1 / total)
    elif threshold + served <= 2 or threshold * regular[-2] < floor * regular[1:].sum():
        # Everyone who is delayed brings on the fast rate; or the threshold is all but never reached.
        in_force = services if threshold + served <= 2 else draws_of(Exponential(1 / rate))
        found = finite(regular[None]).shifted(int(served))
        chain.start_in(chain.after_some(in_force, found, OVER, threshold + 1), 1.0)
    else:
        chain.start(ABSORBED, regular[0] * (not served))
        chain.start(ABSORBED, 1.0, group=1)
        by_rank = regular[1 - served : -1]
        layers = _at_the_regular_rate(DistributionTimer(interarrival), rate, services, by_rank[::-1], floor)
        return Customers(chain, interarrival.mean, layers)
    return Customers(chain, interarrival.mean)


class _Layers(NamedTuple):
    """A layer is the number of customers behind. On level b, the rank is b below the highest, and `found[b]` start.

    From one arrival to the next, the level rises by the `services`. The `ends` have a group for each level, of the time
    until the last service where that comes first; and then one for each, of the time at the fast rate.
    """

    services: TimerRow
    ends: AbsorptionTime
    found: Floats

    def _total(self, services: Complexes, ends: Complexes) -> Complexes:
        return np.tensordot(self.found, across_layers(services, *np.split(ends, 2)), 1)[None]

    def on_line(self, line: Line) -> Complexes:
        check_work(self.work(0.0) * min(line.size, FIRST_TERMS))
        pieces = line.pieces(max(_BATCH_ENTRIES // len(self.found), 1))
        rows = ([self.services.on_line(piece), self.ends.on_line(piece)] for piece in pieces)
        return np.hstack([by_points(self._total, each, len(self.found)) for each in rows])

    def at_zero(self, order: int, unit: float) -> Floats:
        check_work(self.work(0.0) * (order + 1) ** 2)
        return by_orders(self._total, [self.services.at_zero(order, unit), self.ends.at_zero(order, unit)])

    def work(self, damping: float) -> float:
        levels, band = len(self.found), len(self.services.rises)
        return levels**2 * (min(band, levels / 3) + 4) / 2 + self.services.work(damping) + self.ends.work(damping)


def _at_the_regular_rate(gap: DistributionTimer, rate: float, fast: Draws, found: Floats, floor: float) -> _Layers:
    """The fast rate begins once the rank and the number behind add up to the highest rank."""
    top, chain = len(found), Builder(floor)
    band = count_band(gap.counts(np.array([rate])), rate, 0.0, floor / top, top)
    check_work(top**2 * band / 6)
    # A higher rank all but never ends before the next arrival.
    regular = np.append(ABSORBED, chain.states(band, gap))
    chain.move(regular[1:], regular[:-1], SUBORDINATED, rate)
    chain.move(regular[1:], LOST, FIRING, 1.0)
    chain.start(regular[:0:-1], 1.0, group=np.arange(top - band, top))
    chain.start(chain.ranks(fast.fixed(1), top)[:0:-1], 1.0, group=np.arange(top, 2 * top))
    return _Layers(TimerRow(gap, rate, np.eye(band)), chain.time(2 * top), found)
