"""A scalar chain with one point, shown as a `mam.MG1Type` or `mam.GM1Type`.

Its steps may have any length, so no list of blocks could hold it. The answers come from its own recursions instead.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mam.arrays import EPS, Floats
from mam.checks import check_count, check_tol
from mam.discrete import MAX_LEVELS, check_order
from mam.errors import ConvergenceError, InvalidModelError, LimitError, UnstableError
from mam.finite.chain import MarkovChain
from mam.results import Diagnostics, require_accuracy
from mam.scalar.chain import Moves, ScalarChain, Visits
from mam.scalar.gm1 import SwitchingGM1, falls
from mam.scalar.mg1 import ScalarMG1, SwitchingMG1
from mam.scalar.series import Series, SeriesDistribution, unit
from mam.structured.homogeneous import HomogeneousChain
from mam.structured.infinite import GM1Type, MG1Type
from mam.structured.probabilities import LevelProbabilities, Profile

_LONGEST = 1 << 16


class ScalarProbabilities(LevelProbabilities):
    """Every level has all the phases; one that cannot occur there has probability 0."""

    def __init__(self, chain: ScalarChain, visits: Visits, error: float) -> None:
        residual = float(chain.residual(visits)[0])
        super().__init__(
            self._profile, error, Diagnostics(chain.method, chain.boundary_levels, chain.iterations, residual)
        )
        whole = sum(visits[1:], visits[0])
        self._visits, self._total, self.boundary_levels = visits, whole.total()[0], chain.boundary_levels
        self.level: Any = SeriesDistribution(whole, single=True)

    def _profile(self, levels: int, order: int) -> Profile:
        if levels > MAX_LEVELS:
            raise LimitError(f"level {levels - 1:,} is past {MAX_LEVELS:,}, the limit for listing probabilities.")
        head = np.column_stack([each.head(levels)[0] for each in self._visits]) / self._total
        return Profile(head.ravel(), len(self._visits) * np.arange(levels + 1))

    def phase_moments(self, order: int, origin: int = 0) -> Floats:
        first = self.boundary_levels
        if check_count(origin, "origin") > first:
            raise InvalidModelError(f"origin is {origin}; it must be at most {first}, the first repeating level.")
        tails = (each.shifted(-first).shifted(first - origin) for each in self._visits)
        return np.asarray(np.column_stack([each.cut(0, check_order(order)).rest[0] for each in tails]) / self._total)


class ScalarView(HomogeneousChain):
    def __init__(self, chain: Any) -> None:
        self._scalar, self._time = chain, "discrete"

    @property
    def drift(self) -> float:
        return float(self._scalar.drift[0])

    def _require_stable(self) -> None:
        if self.drift >= -EPS:
            raise UnstableError(f"the drift is {self.drift:.10g} levels a step; it must be negative.")

    def stationary(self, *, method: Any = None, tol: float | None = None) -> LevelProbabilities:
        check_tol(tol)
        if method not in (None, "auto"):
            raise InvalidModelError(f"method is {method!r}, but a chain with scalar steps needs no iteration for G.")
        self._require_stable()
        error = 1e-12 + EPS * (16 * self._scalar.boundary_levels - 1 / self.drift)
        require_accuracy(error, tol, "rounding allows no better")
        return ScalarProbabilities(self._scalar, self._scalar.visits(), error)

    def truncate(self, levels: int) -> MarkovChain:
        if check_count(levels, "levels", 1) > MAX_LEVELS:
            raise LimitError(f"levels is {levels:,}; the limit is {MAX_LEVELS:,}.")
        return self._scalar.truncate(int(levels))  # type: ignore[no-any-return]

    def _into_last_phase(self, values: Any) -> Floats:
        """Far up, every step ends in the last phase."""
        block = np.zeros((self._scalar.phases,) * 2)
        block[:, -1] = values
        return block

    def __repr__(self) -> str:
        kind, phases, levels = (
            type(self).__name__.removesuffix("View"),
            self._scalar.phases,
            self._scalar.boundary_levels,
        )
        boundary = f"{levels:,} boundary level{'s' * (levels > 1)}"
        return f"<{kind}: {phases} phase{'s' * (phases > 1)}, {boundary}, drift {self.drift:.6g}, discrete time>"


class MG1TypeView(ScalarView, MG1Type):
    @property
    def G(self) -> Floats:
        if self.drift <= 0:
            return self._into_last_phase(1.0)
        chain = self._scalar
        laws = [chain.step] if chain.phases == 1 else [chain.bridge, chain.second]
        return self._into_last_phase(_chances_to_fall(laws))

    @property
    def R(self) -> Floats:
        raise InvalidModelError("the level can rise by more than 1, so the chain has no R; it has G.")

    @property
    def decay_rate(self) -> float:
        level, length = self.stationary().level, 64
        while length <= _LONGEST // 4:
            start = self._scalar.boundary_levels + max(int(level.mean), 0) * (level.mean < _LONGEST)
            tail = level.sf(start + np.arange(length))
            tail = tail[tail > 1e-280]
            ratios = tail[1:] / tail[:-1]
            if len(ratios) > 2 and np.ptp(ratios[3 * len(ratios) // 4 :]) < 1e-10 * ratios[-1]:
                return float(ratios[-1])
            length *= 4
        raise ConvergenceError("the probabilities of the levels do not settle into a geometric decay.")


def _chances_to_fall(laws: list[Series]) -> list[float]:
    """The generating function of each law at the least root of g = E[g ** step], for the last law's step."""
    from scipy.optimize import brentq

    length = 256
    while length <= _LONGEST:
        tails, heads = laws[-1].tails().head(length)[0, ::-1], [law.head(length)[0, ::-1] for law in laws]
        far = 1e-17 ** (1 / length)
        if np.polyval(tails, far) > 1:
            root = brentq(lambda g, tails=tails: np.polyval(tails, g) - 1, 0.0, far, xtol=1e-17)
            return [float(np.polyval(head, root)) for head in heads]
        length *= 4
    raise ConvergenceError("the drift is upward, but too near to zero for G to be found.")


class GM1TypeView(ScalarView, GM1Type):
    @property
    def G(self) -> Floats:
        raise InvalidModelError("the level can fall by more than 1, so the chain has no G; it has R.")

    @property
    def R(self) -> Floats:
        return self._into_last_phase(self.decay_rate)

    @property
    def decay_rate(self) -> float:
        return float(self._scalar.decay.ratio[0]) if self.drift < 0 else 1.0


class SecondPhase(ScalarChain):
    """Phase 1 of a `SwitchingGM1` on its own: from level 0 it starts again, as it does from `threshold` - 1."""

    method = "ladder heights and the decay rate"

    def __init__(self, whole: SwitchingGM1) -> None:
        self._whole = whole

    @property
    def boundary_levels(self) -> int:
        return self._whole.boundary_levels

    @property
    def drift(self) -> Floats:
        return self._whole.drift

    @property
    def decay(self) -> Any:
        return self._whole.decay

    def visits(self) -> Visits:
        return (unit(1) + self._whole.second_phase_visits(np.ones(1)),)

    def residual(self, visits: Visits) -> Floats:
        return self._whole.residual(self._whole.visits())

    def _moves(self, top: int) -> Iterator[Moves]:
        yield Moves(*falls(self._whole.second, np.append(self._whole.threshold - 1, np.arange(1, top + 1)), top))


def view(chain: ScalarChain) -> HomogeneousChain:
    return MG1TypeView(chain) if isinstance(chain, ScalarMG1 | SwitchingMG1) else GM1TypeView(chain)


def phase_chains(chain: SwitchingGM1) -> tuple[MarkovChain, GM1Type]:
    """Each phase on its own. Where the whole chain would switch, the first phase starts again as from level 0."""
    import scipy.sparse

    size = chain.boundary_levels
    sources, targets, probabilities = falls(chain.first, np.append(np.arange(size - 1), 0), size - 1)
    first = scipy.sparse.coo_array((probabilities, (sources, targets)), (size, size))
    return MarkovChain(first, time="discrete"), GM1TypeView(SecondPhase(chain))
