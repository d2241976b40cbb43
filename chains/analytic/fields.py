"""From the fields of a distribution to its law."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from chains.analytic.atomic import Discrete, Integrated
from chains.analytic.laws import NO_TIME, GammaMixture, Law, Phases
from chains.analytic.precision import Number, mp
from chains.analytic.quadrature import Atoms, Density
from chains.analytic.series import Expansion, Series
from mam.errors import InvalidModelError

MAX_VALUES = 1 << 16


class NoFormulaError(InvalidModelError):
    """The model lies outside the assumptions of the formulas."""


def law_of(time: Any) -> Law:
    if time is None or time.mean == 0:
        return NO_TIME
    for kind in type(time).__mro__:
        if kind.__name__ in _LAWS:
            return _LAWS[kind.__name__](time)
    raise NoFormulaError(f"the formulas know no transform for {time!r}.")


class Batch:
    """The size of a batch."""

    def __init__(self, batch: Any) -> None:
        if batch is None or isinstance(batch, Mapping):
            self._table = dict(batch or {1: 1.0})
        else:
            sizes, weights = _listed(batch)
            self._table = dict(zip(sizes.astype(int).tolist(), weights.tolist(), strict=True))

    @property
    def mean(self) -> Number:
        return self.generating(Expansion(1, 2))[1]

    def generating(self, at: Expansion) -> Series:
        if at.point == 0:
            terms = [mp.mpf(self._table.get(size, 0)) for size in range(at.length)]
        else:
            terms = [mp.fdot((math.comb(size, k), p) for size, p in self._table.items()) for k in range(at.length)]
        return cast(Series, Series(terms) / mp.fsum(self._table.values()))


def _listed(wrapped: Any) -> Atoms:
    """The values of a discrete scipy distribution, until their probabilities underflow."""
    source = wrapped.source
    low, high = source.support()
    family = getattr(source, "dist", source)
    if hasattr(family, "xk"):
        values, weights = np.asarray(family.xk - family.xk.min() + low, dtype=float), family.pk
    else:
        values = low + np.arange(min(MAX_VALUES, high - low + 1), dtype=float)
        weights = source.pmf(values)
        if values[-1] < high and (weights[-1] > 1e-300 or weights.sum() < 0.5):
            raise NoFormulaError(
                f"the formulas sum over at most {MAX_VALUES:,} values of a discrete distribution, and {wrapped!r} "
                "has more."
            )
    return Atoms(values[weights > 0], weights[weights > 0])


def _empirical(time: Any) -> Law:
    values, repeats = np.unique(time.samples, return_counts=True)
    return Discrete(Atoms(values, repeats.astype(float)))


def _named(time: Any, family: str, moment: Callable[[int], Number], *shapes: float, **place: float) -> Law:
    from scipy import stats

    return Integrated(Density(getattr(stats, family)(*shapes, **place), time.mean), moment)


def _uniform(time: Any) -> Law:
    def moment(order: int) -> Number:
        low, high = mp.mpf(time.low) / time.mean, mp.mpf(time.high) / time.mean
        return (high ** (order + 1) - low ** (order + 1)) / ((order + 1) * (high - low))

    return _named(time, "uniform", moment, loc=time.low, scale=time.high - time.low)


def _log_normal(time: Any) -> Law:
    def moment(order: int) -> Number:
        return (1 + mp.mpf(time.scv)) ** math.comb(order, 2)

    return _named(time, "lognorm", moment, math.sqrt(math.log1p(time.scv)), scale=time.mean / math.sqrt(1 + time.scv))


def _weibull(time: Any) -> Law:
    def moment(order: int) -> Number:
        return mp.gamma(1 + mp.mpf(order) / time.shape) / mp.gamma(1 + mp.one / time.shape) ** order

    return _named(time, "weibull_min", moment, time.shape, scale=time.mean / math.gamma(1 + 1 / time.shape))


def _pareto(time: Any) -> Law:
    def moment(order: int) -> Number:
        shape = mp.mpf(time.shape)
        return shape / (shape - order) * (1 - 1 / shape) ** order if order < shape else mp.inf

    return _named(time, "pareto", moment, time.shape, scale=time.mean * (time.shape - 1) / time.shape)


_LAWS: dict[str, Callable[[Any], Law]] = {
    "Deterministic": lambda time: Discrete(Atoms(np.array([time.mean], dtype=float), np.ones(1))),
    "Empirical": _empirical,
    "Erlang": lambda time: GammaMixture(time.k, [1], [time.mean]),
    "Exponential": lambda time: GammaMixture(1, [1], [time.mean]),
    "Gamma": lambda time: GammaMixture(time.shape, [1], [time.mean]),
    "HyperExponential": lambda time: GammaMixture(1, time.weights, time.means),
    "LogNormal": _log_normal,
    "Pareto": _pareto,
    "PhaseType": lambda time: Phases(time.alpha, time.T),
    "SciPy": lambda time: Integrated(Density(time.source, time.mean)),
    "SciPyDiscrete": lambda time: Discrete(_listed(time)),
    "Uniform": _uniform,
    "Weibull": _weibull,
}
