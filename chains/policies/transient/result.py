"""A queue at one time, or at many."""

from typing import Any

import numpy as np
import scipy.special

from chains.results.named import Named
from mam.arrays import Floats, Ints
from mam.discrete import DiscreteDistribution, _plain
from mam.results import Diagnostics, table


class Tabulated(DiscreteDistribution):
    """Probabilities along the last axis."""

    def __init__(self, probabilities: Floats) -> None:
        self._probabilities = probabilities / probabilities.sum(axis=-1, keepdims=True)

    def _table(self, length: int) -> tuple[Floats, Floats]:
        pmf = np.concatenate([self._probabilities, np.zeros((*self._probabilities.shape[:-1], 1))], axis=-1)
        return pmf[..., :-1], np.cumsum(pmf[..., :0:-1], axis=-1)[..., ::-1]

    def _binomial_moments(self, order: int) -> Floats:
        values = np.arange(self._probabilities.shape[-1])[:, None]
        return np.asarray(self._probabilities @ scipy.special.comb(values, np.arange(order + 1)))


class TransientResult(Named):
    """Measures at the time `t`. With an array of times, every answer has its axes first."""

    def __init__(self, model: Any, t: Any, by_mode: Floats, error: float, diagnostics: Diagnostics) -> None:
        number, levels = by_mode.sum(axis=-2), np.arange(by_mode.shape[-1])
        serving = np.array([model._serving(mode) for mode in model._modes])
        waiting = _mapped(by_mode[..., serving, :].sum(axis=-2), np.maximum(levels - 1, 0), len(levels))
        shares = by_mode.sum(axis=-1) / number.sum(axis=-1, keepdims=True)
        measures = {
            "t": t,
            "number": Tabulated(number),
            "number_waiting": Tabulated(waiting + by_mode[..., ~serving, :].sum(axis=-2)),
            "modes": {mode: _plain(shares[..., place]) for place, mode in enumerate(model._modes)},
            "by_mode": {mode: by_mode[..., place, :] for place, mode in enumerate(model._modes)},
        }
        if (stock := getattr(model, "base_stock", None)) is not None:
            measures["on_hand"] = Tabulated(_mapped(number, np.maximum(stock - levels, 0), stock + 1))
            measures["backlog"] = Tabulated(_mapped(number, np.maximum(levels - stock, 0), len(levels)))
            measures["fill_rate"] = measures["on_hand"].sf(0)
        self.model = model
        subject = f"a transient {type(model).__name__}"
        super().__init__(subject, {**measures, "error": error, "diagnostics": diagnostics})

    def __repr__(self) -> str:
        means = [f"{name}.mean" for name in ("number", "on_hand", "backlog") if name in self._measures]
        rows = [(name, self[name]) for name in ("t", *means, *(f"modes.{mode}" for mode in self.modes))]
        with np.printoptions(precision=6, threshold=8, linewidth=200):
            return table(f"{self.model!r:.300}", [*rows, ("error", f"{self.error:.1e}")])


def _mapped(probabilities: Floats, values: Ints, size: int) -> Floats:
    mapped = np.zeros((size, *probabilities.shape[:-1]))
    np.add.at(mapped, values, np.moveaxis(probabilities, -1, 0))
    return np.moveaxis(mapped, 0, -1)
