"""What QBD, M/G/1-type and G/M/1-type chains share: blocks that repeat for ever above a boundary."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mam.arrays import EPS, Floats
from mam.checks import Time, check_time, check_tol
from mam.errors import InvalidModelError
from mam.results import Diagnostics, require_accuracy
from mam.structured.blocks import as_list
from mam.structured.boundary import Boundary, pack
from mam.structured.censoring import censor
from mam.structured.ladder import Ladder
from mam.structured.probabilities import LevelProbabilities, Profile, Settled
from mam.structured.repeating import Method, Repeating, check_method
from mam.structured.row_sums import boundary_rows, check_together, evident_time, repeating_rows, with_diagonals
from mam.structured.tail import Tail
from mam.structured.truncation import truncate

if TYPE_CHECKING:
    from mam.finite.chain import MarkovChain


class HomogeneousChain:
    """A subclass reads its arguments, passes them to `_build`, and says what the user calls each block."""

    _MIRRORED = False
    _ALL_BLOCKS = "the sum of A"
    _LINK = "boundary_down"
    _levels, _listed = 1, False

    def _block_name(self, k: int) -> str:
        return f"A[{k}]"

    def _level_zero_name(self, k: int | None) -> str:
        return "B" if k is None else f"B[{k}]"

    def _build(
        self, stack: Floats, level_zero: Any, boundary: Any, link: Any, time: Time | None, method: Method
    ) -> None:
        check_time(time)
        if level_zero is not None and boundary is not None:
            raise InvalidModelError(
                f"give {self._level_zero_name(None)} or boundary, not both: boundary[0] is level 0."
            )
        self._listed = boundary is not None
        rows = list(as_list(boundary, "boundary", "levels")) if self._listed else [level_zero]
        self._levels = len(rows)
        if level_zero is None and boundary is None:
            if link is not None:
                raise InvalidModelError(f"{self._LINK} needs {self._level_zero_name(None)} as well.")
            if (evident := evident_time(stack)) and time in (None, evident):
                return self._accept(stack, evident, method)
        repeating = repeating_rows(stack, self._block_name, self._ALL_BLOCKS)
        others = None
        if level_zero is not None or boundary is not None:
            self._boundary = self._pack(rows, link, stack)
            others = boundary_rows(self._boundary, self._name, self._level_name, (stack, repeating, self._MIRRORED))
            if time == "continuous" and not others.diagonal.any():
                repeating, others = with_diagonals(repeating, others, len(self._boundary.diagonal))
        return self._accept(stack, check_together(repeating, others, time, lambda: stack.sum(axis=(0, 1))), method)

    def _accept(self, stack: Floats, time: Time, method: Method) -> None:
        check_method(method)
        self._repeating, self._time, self._method = Repeating(stack, self._MIRRORED), time, method

    def _name(self, level: int, k: int | None) -> str:
        if level == self._levels:
            return f"{self._LINK} (by default {self._block_name(0)})"
        if not self._listed:
            return self._level_zero_name(k)
        return f"boundary[{level}]" if k is None else f"boundary[{level}][{k}]"

    def _level_name(self, level: int) -> str:
        """The blocks that make up the rows of a level."""
        if level < self._levels:
            return self._name(level, None)
        return f"{self._LINK} and the repeating blocks but {self._block_name(0)}"

    def _pack(self, rows: Sequence[Any], link: Any, stack: Floats) -> Boundary:
        return pack(rows, stack[0] if link is None else link, stack.shape[1], self._name, self._MIRRORED)

    def _default_level_zero(self, blocks: Floats) -> Floats:
        """The blocks of level 0 if moves to below it end there."""
        return np.concatenate([blocks[:1] + blocks[1], blocks[2:]])

    @cached_property
    def _boundary(self) -> Boundary:
        blocks = self._repeating.blocks
        return self._pack([self._default_level_zero(blocks)], None, blocks)

    @property
    def time(self) -> Time:
        return self._time

    @property
    def drift(self) -> float:
        """The mean rise of the level per unit time, far from the boundary; the largest, if phases have several fates.

        The chain has a steady state only if this is negative.
        """
        return self._repeating.drift

    def _single_step(self, down: bool) -> Floats:
        """The block that moves one level down or up, provided that none moves farther that way."""
        blocks = self._repeating.blocks
        if down != self._MIRRORED:
            return np.asarray(blocks[0])
        if len(blocks) > 3:
            wanted, other, way = ("G", "R", "fall") if down else ("R", "G", "rise")
            raise InvalidModelError(
                f"the level can {way} by more than 1, so the chain has no {wanted}; it has {other}."
            )
        return np.asarray(blocks[2])

    @property
    def G(self) -> Floats:
        """G[i, j] is the probability that, from phase i, the level below is first reached in phase j."""
        return np.dot(self._repeating.sojourn(self._method).times, self._single_step(down=True))  # type: ignore[no-any-return]

    @property
    def R(self) -> Floats:
        """The rate matrix: between repeating levels, `vector(k + 1)` is `vector(k) @ R`."""
        return self._single_step(down=False) @ self._repeating.sojourn(self._method).times

    @property
    def decay_rate(self) -> float:
        """The factor by which probabilities fall from one level to the next, far out: for R, its spectral radius."""
        return Ladder(self._repeating, self._method).decay_rate()

    def stationary(self, *, method: Method | None = None, tol: float | None = None) -> LevelProbabilities:
        """The steady state. `method` replaces the chain's own; `tol` bounds the relative error of the mean level."""
        check_method(method := self._method if method is None else method)
        check_tol(tol)
        repeating, boundary = self._repeating, self._boundary
        ladder = Ladder(repeating, method)
        head, inflow, _ = censor(boundary, repeating.mirrored, ladder.passage, ladder.times)
        inflow = inflow.reshape(-1, repeating.size)
        total = head.sum() + (inflow.sum(axis=0) @ ladder.total).sum()
        profile = Profile(head / total, boundary.offsets[: boundary.levels + 1], Tail(ladder, inflow / total))
        sensitivity = max(each.traffic / -each.drift for each in repeating.classes)
        rounding = 4 * (ladder.error + ladder.residual) + 8 * EPS * (boundary.levels + math.sqrt(repeating.blocks.size))
        error = EPS * sensitivity + rounding
        cause = "so near to zero drift, the rounding of the input matters" if EPS * sensitivity > rounding else None
        require_accuracy(error, tol or (1e-6 if cause is None else None), cause or "rounding allows no better")
        solved = ladder.solved
        diagnostics = Diagnostics(
            solved.method, len(head) + repeating.size, solved.steps, ladder.residual, ladder.fallbacks
        )
        return LevelProbabilities(Settled(profile), error, diagnostics)

    def truncate(self, levels: int) -> "MarkovChain":
        """Levels 0 to `levels` - 1 as a sparse chain on states (level, phase). A move past the top level ends there."""
        return truncate(self._boundary, self._repeating, levels, self._time)

    def __repr__(self) -> str:
        count, size, levels = len(self._repeating.blocks), self._repeating.size, self._boundary.levels
        boundary = f"{levels:,} boundary level{'s' * (levels > 1)}"
        return f"<{type(self).__name__}: {count} blocks of {size} x {size}, {boundary}, {self._time} time>"
