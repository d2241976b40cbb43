"""One part of a distribution, such as the part in one mode."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mam.arrays import Floats
from mam.scalar.series import Series, SeriesDistribution, unit


class Share:
    """Joint probabilities: `pmf(k)` is that of being in this part and at k, and they sum to `probability`."""

    def __init__(self, weights: Series, whole: Floats, single: bool) -> None:
        total = weights.total()
        self.probability = float(total[0] / whole[0]) if single else total / whole
        # A part that never happens gets a stand-in, which its probability of 0 then cancels.
        self._within = SeriesDistribution(weights + unit(weights.rows).scaled((total == 0) * 1.0), single)

    def pmf(self, k: ArrayLike) -> Any:
        return self._joint(self._within.pmf(k))

    def cdf(self, k: ArrayLike) -> Any:
        return self._joint(self._within.cdf(k))

    def sf(self, k: ArrayLike) -> Any:
        return self._joint(self._within.sf(k))

    def _joint(self, values: Any) -> Any:
        return (np.transpose(values) * self.probability).T if np.ndim(values) else values * self.probability

    def __repr__(self) -> str:
        return f"<part of a distribution, with probability {np.array2string(np.asarray(self.probability))}>"
