"""Small random decision processes, against the enumeration of all policies and against a linear program."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import linprog

from chains import Choice, Deterministic, Rate, Rules, Timer, control


class Table:
    """State i is left at a rate, or by a constant timer during which a rate may still move it on. Each event ends in a
    choice among random outcomes. Sparse outcomes give many policies several closed classes."""

    def __init__(self, seed, size, timed):
        random = np.random.default_rng(seed)
        self.size = size
        self.costs = random.uniform(-1, 5, size)
        self.rates = random.uniform(0.2, 3, size)
        self.is_timed = (random.random(size) < 0.5) & timed
        self.options = [
            [
                dict(
                    zip(random.choice(size, count, replace=False).tolist(), random.dirichlet([1] * count), strict=True)
                )
                for count in random.choice([1, 1, 2], random.integers(1, 4))
            ]
            for _ in range(size)
        ]
        self.prices = {f"{i}{k}": random.uniform(-1, 3) for i in range(size) for k in range(len(self.options[i]))}

    def rules(self, n):
        choice = Choice({f"{n}{k}": outcomes for k, outcomes in enumerate(self.options[n])})
        yield Timer("timer", Deterministic(1.5), choice) if self.is_timed[n] else Rate(self.rates[n], choice)

    def best(self):
        met = {0}
        for _ in range(self.size):
            met |= {target for n in met for outcomes in self.options[n] for target in outcomes}
        prices = {name: price for name, price in self.prices.items() if int(name[:-1]) in met}
        return control(Rules(self.rules, 0), lambda n: self.costs[n], prices)

    def time(self, n):
        return 1.5 if self.is_timed[n] else 1 / self.rates[n]

    def gain(self, policy):
        """The long run has the same means as a CTMC with the same mean times."""
        generator = np.zeros((self.size, self.size))
        for n, k in enumerate(policy):
            generator[n, n] -= 1 / self.time(n)
            for target, chance in self.options[n][k].items():
                generator[n, target] += chance / self.time(n)
        limit = expm(generator)
        for _ in range(40):
            limit = limit @ limit
            limit /= limit.sum(axis=1, keepdims=True)
        return limit[0] @ [self.costs[n] + self.prices[f"{n}{k}"] / self.time(n) for n, k in enumerate(policy)]


@pytest.mark.parametrize("seed", range(40))
def test_no_enumerated_policy_is_better(seed):
    table = Table(seed, 5, timed=seed % 2)
    best = table.best()
    least = min(map(table.gain, itertools.product(*(range(len(each)) for each in table.options))))
    assert abs(best.cost - least) <= best.error < 1e-10
    taken = {row.first: int(row.option[-1]) for row in best.decisions.itertuples()}
    assert table.gain([taken.get(n, 0) for n in range(5)]) == pytest.approx(least, abs=1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_a_linear_program_agrees(seed):
    """The dual program for several closed classes (Puterman, "Markov Decision Processes", section 9.3)."""
    table = Table(seed, 60, timed=True)
    pairs = [(n, k) for n in range(table.size) for k in range(len(table.options[n]))]
    flows, owners = np.zeros((2, table.size, len(pairs)))
    for column, (n, k) in enumerate(pairs):
        owners[n, column] = 1
        flows[n, column] += 1 / table.time(n)
        for target, chance in table.options[n][k].items():
            flows[target, column] -= chance / table.time(n)
    costs = [table.costs[n] + table.prices[f"{n}{k}"] / table.time(n) for n, k in pairs]
    program = linprog(
        np.append(costs, np.zeros(len(pairs))),
        A_eq=np.block([[flows, 0 * flows], [owners, flows]]),
        b_eq=np.eye(2 * table.size)[table.size],
    )
    assert table.best().cost == pytest.approx(program.fun, abs=1e-8)
