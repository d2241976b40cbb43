"""A customer with batches and vacations, under a rule that does not see the jobs' own work."""

import numpy as np

from chains.distributions import Distribution
from chains.distributions.timer import DistributionTimer
from chains.rules.tagged.balanced import AcrossCut
from chains.shortcuts.tagged.building import OVER, Builder, Customers, check_size, draws_of, law_of, one_sector
from chains.shortcuts.tagged.vacations import BySize
from chains.workload.startup.trip import Looks
from mam.arrays import EPS, Floats
from mam.regenerative.absorbing.process import ABSORBED
from mam.regenerative.process import FIRING, REGENERATING
from mam.regenerative.staircase import TimerRow
from mam.scalar.gm1 import passages
from mam.scalar.series import Series, finite
from mam.transforms.law import Law


def nd_policy_law(
    rate: float,
    service: Distribution,
    sizes: Series,
    vacation: Distribution | None,
    looks: Looks,
    slack: float,
    served: bool,
    mean: float,
) -> Law:
    def customers(floor: float) -> Customers:
        batches = _Batches(rate, service, sizes, looks, slack, served, floor)
        return batches.without_vacations() if vacation is None else batches.with_vacations(vacation)

    return law_of(customers, mean, [service, vacation], slack)


class _Batches:
    """Batches of these `sizes` come at `rate`, and `slack` is 1 less the load."""

    def __init__(
        self, rate: float, service: Distribution, sizes: Series, looks: Looks, slack: float, served: bool, floor: float
    ) -> None:
        self._rate = rate
        self._typical = service.mean
        self._services = draws_of(service)
        self._sizes = sizes
        self._looks = looks
        self._cycles = slack / looks.start_level().cut(0, 1).rest[0, 1]  # For each customer.
        self._work = one_sector(rate, slack)
        self._served = served
        self._floor = floor
        survival = looks.trip.survival[0]
        self._survival = survival[survival > floor]  # By level, the chance that the rule has not tripped.
        self._levels = len(self._survival)
        self._listed = self._below_the_trip(sizes)

    def _below_the_trip(self, law: Series) -> Floats:
        """The chances of the rises, from 0 on, that may leave the rule untripped."""
        reach = int((law.tails().head(self._levels) > self._floor / self._levels * law.cut(1, 0).rest).sum())
        return np.asarray(law.head(min(reach + 1, self._levels))[0])

    def without_vacations(self) -> Customers:
        services, looks, levels = self._services, self._looks, self._levels
        chain = Builder(self._floor)
        own = chain.after_draws(services, self._served, OVER)
        found = self._cycles * looks.unstopped[0, :levels]
        tripping = passages(looks.trip.law, self._sizes)[0, :levels]
        self._before_the_trip(chain, found, tripping)
        # The members of the batch that trips the rule. A place that is always filled earlier must not keep rounding.
        first_jobs = looks.start_level().remembered().scaled(np.array([self._cycles]))
        earlier = finite((found * tripping)[None]).tails().scaled(np.array([1 + 8 * EPS]))
        chain.start_in(chain.after_some(services, first_jobs.tails() - earlier, own, levels), 1.0)
        # Later customers wait for the work that they find, and for the members ahead.
        chain.start_in(chain.after_some(services, self._sizes.tails(), own), self._rate, group=1)

        work = Builder(self._floor)
        work.start_in(work.after_some(services, first_jobs, OVER, levels), 1.0)
        work.start_in(work.after_some(services, self._sizes, OVER), 1.0, group=1)
        return Customers(chain, self._typical, AcrossCut(self._work, work.time(2)))

    def _before_the_trip(self, chain: Builder, found: Floats, tripping: Floats) -> None:
        """Those whose batch leaves the server idle wait for it to start, and then for those ahead.

        By level, so many batches are `found` there if the server never starts, and the next is `tripping` the rule.
        """
        survival, levels, reach = self._survival, self._levels, len(self._listed) - 1
        check_size(2 * levels, reach * (levels - reach / 2))
        idle, ranks = chain.states(levels), chain.ranks(self._services.fixed(1), levels)[int(self._served) :]
        chain.move(idle, ABSORBED, REGENERATING, self._rate * tripping / survival)
        batches = np.zeros(levels)  # By the level that they lead to, those of this size or more.
        for size in range(reach, 0, -1):
            if chance := self._listed[size]:
                rates = self._rate * chance * survival[size:] / survival[:-size]
                chain.move(idle[:-size], idle[size:], REGENERATING, rates)
                batches[size:] += chance * found[:-size]
            # The member that has size - 1 behind it.
            chain.start(idle[size:], (batches * survival)[size:], then=ranks[: levels - size])

    def with_vacations(self, vacation: Distribution) -> Customers:
        """After the time in its sector, a customer waits for the rest of a vacation, and for the members ahead."""
        services, served, timer = self._services, self._served, DistributionTimer(vacation)
        chain = Builder(self._floor)
        (resting,) = chain.after(timer, OVER)
        members = chain.after_some(services, self._sizes.tails(), chain.after_draws(services, served, OVER))
        chain.start(resting, self._rate * np.array([*members.values()]), group=1, then=[*members], running=True)
        # State k takes from 1 to k services, with equal chances.
        sizes, rates = np.arange(1, len(self._listed)), self._rate * self._listed[1:]
        up_to = np.append(ABSORBED, chain.states(len(sizes), services.fixed(1)))
        chain.move(up_to[1:], ABSORBED, FIRING, 1 / sizes)
        chain.move(up_to[1:], up_to[:-1], FIRING, (sizes - 1) / sizes)
        most = sizes - 1 + served
        chain.start(resting, rates * most, group=1 + sizes, then=up_to[most], running=True)
        chain.start(resting, rates * (not served), group=1 + sizes, running=True)
        return Customers(chain, self._typical, self._by_size(timer), len(self._listed))

    def _by_size(self, vacation: DistributionTimer) -> BySize:
        services, sizes, gains = self._services, self._listed, self._below_the_trip(self._looks.gains)
        added = Builder(self._floor)
        added.start_in(added.after_some(services, self._sizes, OVER), 1.0)
        added.start(added.ranks(services.fixed(1), len(sizes) - 1)[1:], 1.0, group=np.arange(1, len(sizes)))

        served = Builder(self._floor)
        served.start(ABSORBED, self._looks.gains.cut(1, 0).rest)
        served.start(served.ranks(services.fixed(1), len(gains) - 1), gains, group=1 + np.arange(len(gains)))

        batches = len(self._below_the_trip(vacation.counts(np.array([self._rate]))))
        check_size(self._levels, batches * len(gains) / 8)
        rises = np.eye(batches, len(gains))
        for count in range(1, batches):
            rises[count] = np.convolve(rises[count - 1], sizes)[: len(gains)]
        return BySize(
            top=self._work,
            rates=self._rate * sizes[1:],
            added=added.time(len(sizes)),
            idle=self._cycles * self._survival,
            timed=TimerRow(vacation, self._rate, rises),
            served=served.time(1 + len(gains)),
            band=len(gains),
        )
