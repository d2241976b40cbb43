"""Waits under the N-policy."""

import functools

from chains.policies.waiting.algebra import Algebra
from chains.policies.waiting.customers import Customers, Prompt
from mam.scalar.series import unit
from mam.transforms.line import Complexes


class NPolicyCustomers(Customers):
    @functools.cached_property
    def prompt(self) -> Prompt:
        """The one who completes the threshold."""
        return Prompt(unit(1), self._model.service, self._model.threshold - 1 + self._served, self._model.setup)

    def others(self, algebra: Algebra) -> Complexes:
        model, product = self._model, algebra.product
        rate, threshold = model.arrival_rate, model.threshold
        (service, service_tail), (setup, setup_tail) = algebra.time(model.service), algebra.time(model.setup)
        # Once the setup has begun, an arrival waits for the work that it finds, as in a plain queue.
        first_work = setup_tail + product(setup, service_tail, algebra.mixed_powers(service, algebra.one, threshold)[0])
        waits = rate * product(first_work, algebra.inverse(algebra.one - rate * service_tail, self.slack))
        if threshold > 1:
            # Before that, it waits for those still to come, the setup, and those ahead.
            gap = algebra.exponential(rate)
            waits += product(gap, setup, algebra.mixed_powers(service, gap, threshold - 1)[0])
        return product(waits, service) if self._served else waits
