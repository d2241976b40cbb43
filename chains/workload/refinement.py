"""Halve a lattice until what is asked of it settles, and extrapolate to cells of no width."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from chains.workload.cycle import Cycle, Scaled
from chains.workload.lattice import Lattice, Setting
from mam.arrays import EPS, Floats
from mam.errors import ConvergenceError, LimitError
from mam.fluid.jumps import Descent, Halvings, JumpLaw
from mam.lattices import UNDERFLOW, common_step, extrapolated, sums_from
from mam.refinement import Estimate, Refinement
from mam.results import Diagnostics

MAX_ENTRIES = 1 << 22
_LEAST_CELLS, _LEAST_LATTICES = 8, 5
_DENSITY_ALLOWANCE = 100  # At a kink the density converges only in proportion to the width.


class LatticeCycle(Cycle):
    """One point. Each measure refines for as long as it needs, and raises if it cannot reach `tol`."""

    def __init__(self, scaled: Scaled, tol: float) -> None:
        super().__init__(scaled)
        work, (first, moves, exits) = scaled.work, scaled.setup
        load, threshold, speed = (float(each[0]) for each in (scaled.load, scaled.threshold, scaled.speed))
        self._tol, self.resolution = tol, tol / 10
        self._phases = len(first) + 1
        self._cells, self._outer = coarsest(scaled)
        self._check_size(self._cells << (_LEAST_LATTICES - 1), "workload_threshold")
        generator = scaled.setup_rate[0] * (moves - np.diag(moves.sum(axis=1) + exits))
        descent = Descent(
            JumpLaw(work.quadrature_rule, work.moment_past_atoms), generator, load, load / speed, scaled.slack[0]
        )
        inner = Halvings(descent, threshold / max(self._cells, 1), _LEAST_LATTICES - 1)
        outer = inner if inner.width == self._outer else Halvings(descent, self._outer, _LEAST_LATTICES - 1)
        after_trip = np.append(first, 0.0 if len(first) else 1.0)
        self._setting = Setting(descent, after_trip, load, threshold, work.atoms(), self._cells, inner, outer)
        self._modes = np.zeros((self._phases + 1, 3))  # From distances fallen by phase to times by mode.
        self._modes[0, 0], self._modes[1:-1, 1], self._modes[-1, 2] = 1.0, 1.0, 1 / speed
        self._lattices: list[Lattice] = []
        self._moments: dict[tuple[int, int], Floats] = {}
        self._mean, self._error = self._whole_moments(1)
        self._used = len(self._lattices)

    def _check_size(self, cells: float, subject: str) -> None:
        if cells * self._phases**2 > MAX_ENTRIES:
            raise LimitError(
                f"{subject} needs a lattice of {cells:,.0f} cells; the limit with this setup is "
                f"{MAX_ENTRIES // self._phases**2:,}. A phase-type service time needs no lattice."
            )

    def _settled(
        self,
        subject: str,
        read: Callable[[Lattice], Floats],
        tol: float,
        reach: float = 0.0,
        least: float | None = None,
    ) -> tuple[Floats, float]:
        """The limit of `read`, and its relative error. With `least`, that is relative to the sums of the last axis,
        or to `least` if they are smaller."""

        def halved(last: tuple[int, Floats] | None) -> tuple[int, Floats]:
            level = last[0] + 1 if last else 0
            cells, outer = self._cells << level, self._outer / 2**level
            self._check_size((cells + reach / outer) * 2 ** max(_LEAST_LATTICES - 1 - level, 0), subject)
            if level == len(self._lattices):
                self._lattices.append(Lattice(self._setting, level))
            return level, read(self._lattices[level])

        def estimate(stages: Sequence[tuple[int, Floats]]) -> Estimate:
            if len(stages) < _LEAST_LATTICES:
                return Estimate(math.inf, tol)
            values = np.array([values for _, values in stages])
            limits = extrapolated(np.array([values[:3], values[1:4], values[2:]]))  # Of each three in a row.
            size = np.abs(limits[-1])
            size = size if least is None else np.maximum(size.sum(axis=-1, keepdims=True), least)
            older, newer = (np.abs(np.diff(limits, axis=0)) / (size + UNDERFLOW)).reshape(2, -1).max(axis=1)
            return Estimate(float(2 * max(newer, older / 4)), tol)

        def refuse(error: float, limit: LimitError) -> float:
            if refinement.count < _LEAST_LATTICES:
                raise limit
            raise ConvergenceError(
                f"{subject} has an estimated error of {error:.1e} on the finest lattice that the size limits allow, "
                f"above tol={self._tol:g}. Pass a larger tol."
            ) from None

        refinement = Refinement(halved(None), halved, kept=_LEAST_LATTICES)
        error = refinement.settle(estimate, refuse)
        return extrapolated(np.array([values for _, values in refinement.stages[-3:]])), error

    def _by_mode(self, lattice: Lattice, order: int) -> Floats:
        if (lattice.cells, order) not in self._moments:
            with np.errstate(over="ignore", invalid="ignore"):
                self._moments[lattice.cells, order] = lattice.moments(order) @ self._modes
        return self._moments[lattice.cells, order]

    def _finite_up_to(self, order: int) -> int:
        """A moment of the workload takes the next moment of the work."""
        return max(r for r in range(order + 1) if math.isfinite(self.scaled.work.scaled_moment(r + 1)))

    def _whole_moments(self, order: int) -> tuple[Floats, float]:
        finite, moments = self._finite_up_to(order), np.full((1, order + 1), np.inf)

        def read(lattice: Lattice) -> Floats:
            whole = self._by_mode(lattice, finite).sum(axis=1) + np.eye(1, finite + 1)[0] / self._setting.load
            if not np.isfinite(whole).all():
                raise LimitError(f"the moment of order {np.isfinite(whole).argmin()} is too large to work out.")
            return np.asarray(whole)

        moments[0, : finite + 1], error = self._settled("the workload's moments", read, self._tol / 4)
        return moments, 2 * error

    def moments(self, order: int) -> Floats:
        return self._mean if order == 1 else self._whole_moments(order)[0]

    def times(self) -> Floats:
        order = self._finite_up_to(1)
        return self._settled("a mode's share", lambda lattice: self._by_mode(lattice, order)[:1], self._tol / 2)[0]

    def switches(self) -> Floats:
        return self._settled("switch_rate", lambda lattice: np.array([lattice.switches]), self._tol / 2)[0]

    def around(self, x: Floats, density: bool, least: float = 0.0) -> Floats:
        setting, points = self._setting, x[0]
        edges, places = np.unique(np.append(points, [0.0, setting.threshold]), return_inverse=True)
        table = setting.descent.cells(0.0, np.diff(edges), 1, edges)
        # What the first jump of a cycle gives at once, at the points and, in all, at 0.
        inside = edges < setting.threshold
        direct = table.tails(0 if density else 1)
        regular = direct[:, -1, -1] if density else sums_from(table.increments(1)[:, -1, -1] * inside)
        first_jump = np.column_stack([regular * inside, setting.first @ direct * ~inside[:, None]])
        whole = np.append(regular[0], np.zeros(self._phases))
        idle = np.full((len(points), 1), 1 / setting.load)

        def read(lattice: Lattice) -> Floats:
            later = lattice.later_jumps(points, density)
            amounts = later[:-1] + first_jump[places[:-2]]
            if density:
                return np.asarray(amounts @ self._modes)[None]
            # The idle time stands beside the modes, as the error below x is measured against all the time there.
            below = (later[-1] + whole - amounts) @ self._modes
            return np.array([np.hstack([below, idle]), np.hstack([amounts @ self._modes, 0 * idle])])

        subject = f"the workload's {'density' if density else 'distribution'} up to {points.max():.4g} mean jobs"
        tol = self._tol * (_DENSITY_ALLOWANCE if density else 0.5)
        reach = max(points.max() - setting.threshold, 0.0)
        return self._settled(subject, read, tol, reach, least)[0][:, None, :, :3]

    def error(self) -> Floats:
        return np.array([self._error + self.scaled.work.count_error * (64 + self._setting.threshold)])

    def diagnostics(self) -> Diagnostics:
        method = "embedded: lattices, extrapolated in the width of a cell"
        return Diagnostics(method, self._lattices[self._used - 1].cells, self._used, max(self._error, EPS))


def coarsest(scaled: Scaled) -> tuple[int, float]:
    """The number of cells below the threshold, and the width of those above. Atoms go on edges where they can."""
    threshold, law = float(scaled.threshold[0]), scaled.work.atoms()
    widest = min(0.5, 1 / float(scaled.load[0]))
    if not threshold:
        return 0, widest / 2
    step = common_step(np.append(law.times[law.times < threshold], threshold), threshold / 1024) if law else 0.0
    if law and not step:
        step = common_step(np.append(law.times[law.times < threshold], threshold), 1 / 16)
    steps = round(threshold / step) if step else 1
    cells = steps * math.ceil(max(threshold / widest, _LEAST_CELLS) / steps)
    # A threshold far below the mean work must not make the cells above it as narrow.
    return cells, threshold / cells * 2 ** max(math.ceil(math.log2(widest / 2 / threshold)), 0)
