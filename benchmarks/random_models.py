"""Seeded random models of each policy, within the assumptions of its paper."""

from collections.abc import Callable
from typing import Any

import numpy as np

import chains

Generator = np.random.Generator


def _spread(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _hyperexponential(rng: Generator, mean: float) -> Any:
    weights, means = rng.dirichlet([1, 1]), np.array([1, _spread(rng, 1, 20)])
    return chains.HyperExponential(weights=weights, means=means * mean / (weights @ means))


def _phase_type(rng: Generator, mean: float) -> Any:
    start, rates = rng.dirichlet([1, 1, 1]), rng.uniform(size=(3, 3))
    np.fill_diagonal(rates, -rates.sum(axis=1))
    return chains.PhaseType(alpha=start, T=rates * -np.linalg.solve(rates.T, start).sum() / mean)


def _uniform(rng: Generator, mean: float) -> Any:
    reach = mean * rng.uniform(0.1, 1)
    return chains.Uniform(low=mean - reach, high=mean + reach)


def _empirical(rng: Generator, mean: float) -> Any:
    samples = rng.integers(1, 10, size=5)
    return chains.Empirical(samples=samples * mean / samples.mean())


PHASE_TYPE: list[Callable[[Generator, float], Any]] = [
    lambda rng, mean: chains.Exponential(mean=mean),
    lambda rng, mean: chains.Erlang(k=rng.integers(2, 7), mean=mean),
    _hyperexponential,
    _phase_type,
]
GENERAL: list[Callable[[Generator, float], Any]] = [
    lambda rng, mean: chains.Gamma(shape=_spread(rng, 0.4, 8), mean=mean),
    lambda rng, mean: chains.Deterministic(mean=mean),
    _uniform,
    _empirical,
    lambda rng, mean: chains.LogNormal(mean=mean, scv=_spread(rng, 0.1, 5)),
    lambda rng, mean: chains.Weibull(shape=_spread(rng, 0.6, 4), mean=mean),
    lambda rng, mean: chains.Pareto(shape=rng.uniform(2.1, 6), mean=mean),
]


def _time(rng: Generator, mean: float) -> Any:
    """Phase-type or not, as often one as the other."""
    kinds = PHASE_TYPE if rng.random() < 0.5 else GENERAL
    return kinds[rng.integers(len(kinds))](rng, mean)


def _delay(rng: Generator, unit: float) -> Any:
    return None if rng.random() < 0.3 else _time(rng, unit * _spread(rng, 0.1, 10))


def _threshold(rng: Generator) -> int:
    return int(_spread(rng, 1, 31))


def _n_policy(rng: Generator, load: float, unit: float) -> Any:
    return chains.NPolicy(
        arrival_rate=load / unit, service=_time(rng, unit), threshold=_threshold(rng), setup=_delay(rng, unit)
    )


def _inventory(rng: Generator, load: float, unit: float) -> Any:
    stock = _threshold(rng)
    return chains.ProductionInventory(
        demand_rate=load / unit,
        production=_time(rng, unit),
        base_stock=stock,
        reorder_level=stock - _threshold(rng),
        setup=_delay(rng, unit),
    )


def _two_speed(rng: Generator, load: float, unit: float) -> Any:
    return chains.TwoSpeed(
        arrival_rate=load / unit,
        service=_time(rng, unit * _spread(rng, 0.7, 4)),
        fast_service=_time(rng, unit),
        threshold=_threshold(rng),
        setup=_delay(rng, unit),
    )


def _two_stage(rng: Generator, load: float, unit: float) -> Any:
    return chains.TwoStage(
        interarrival=_time(rng, unit / load),
        service_rate=0 if rng.random() < 0.15 else _spread(rng, 0.2, 1.5) / unit,
        fast_service_rate=1 / unit,
        threshold=_threshold(rng),
    )


def _nd_policy(rng: Generator, load: float, unit: float) -> Any:
    sizes, weights = rng.choice(np.arange(1, 6), 2, replace=False), rng.dirichlet([1, 1])
    batched, rules = rng.random() < 0.4, rng.choice(["N", "D", "ND", "ND"])
    return chains.NDPolicy(
        arrival_rate=load / unit / (sizes @ weights if batched else 1),
        service=_time(rng, unit),
        threshold=_threshold(rng) if "N" in rules else None,
        workload_threshold=unit * _spread(rng, 0.3, 8) if "D" in rules else None,
        batch=dict(zip(sizes, weights, strict=True)) if batched else None,
        vacation=_time(rng, unit * _spread(rng, 0.2, 5)) if rng.random() < 0.4 else None,
        resample=rng.random() < 0.3,
    )


def _workload_policy(rng: Generator, load: float, unit: float) -> Any:
    speed = _spread(rng, 1, 4)
    return chains.WorkloadPolicy(
        arrival_rate=load * speed / unit,
        service=_time(rng, unit),
        workload_threshold=unit * _spread(rng, 0.3, 8),
        speed=speed,
        setup=None if rng.random() < 0.3 else chains.Exponential(mean=unit * _spread(rng, 0.1, 10)),
    )


POLICIES = {
    "NPolicy": _n_policy,
    "ProductionInventory": _inventory,
    "TwoSpeed": _two_speed,
    "TwoStage": _two_stage,
    "NDPolicy": _nd_policy,
    "WorkloadPolicy": _workload_policy,
}


def random_model(policy: str, seed: int) -> Any:
    """Its load lies between 0.05 and 0.999, and its unit of time between 1e-6 and 1e6."""
    rng = np.random.default_rng([list(POLICIES).index(policy), seed])
    load = rng.uniform(0.05, 0.95) if rng.random() < 0.85 else 1 - _spread(rng, 1e-3, 0.05)
    return POLICIES[policy](rng, load, _spread(rng, 1e-6, 1e6))
