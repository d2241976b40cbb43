"""The weights of the steps in the rest of a period, from the moments at which its timer has the age j:

    c_jl = E[integral over t < X of u_j(t) exp(-s (X - t)) u_l(X - t)],

in the terms of `mam.regenerative.weights`. With g_j = q times the sum of c_jl z^l, and a(z) likewise,

    g_(j-1) = (z - s / q) g_j + P(N = j),     g_(-1) = a(z).

For a large s that gives the c_jl one after the other. Elsewhere this would magnify rounding, so g is found on a circle
of z, and a Fourier transform parts the steps.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from mam.arrays import EPS, Floats
from mam.linalg.exits import apart
from mam.regenerative.weights import FIRES, LASTS, Weights, power_series, recurred, tail_sums
from mam.transforms.line import Complexes

CIRCLE = 8  # Points on a circle for each step that is wanted, where the counts have no end.
FAR = 2.0  # From so many times q up a line that lies right of 0, no circle is needed.
_CACHED_ENTRIES = 1 << 15


class Residuals:
    """For some `mixtures` of ages, (mixtures, ages). If they are `endless`, the last age stands for all later ones too.

    Tables are those of `Weights`, with a first axis for the mixtures.
    """

    def __init__(self, weights: Weights, mixtures: Floats, endless: bool) -> None:
        self._weights = weights
        self._rate = weights.rate
        self.mixtures = mixtures
        self._ages = mixtures.shape[1]
        self._endless = endless

    @cached_property
    def _by_age(self) -> Floats:
        """P(N = j), P(N > j) and the sum of the latter past j: as far up as a recursion backward must begin."""
        depth = 4 * self._ages + 32
        if self._weights.beyond(depth)[-1] > 1e-12:
            depth *= 4
        tails = tail_sums(self._weights.counts, 2, depth)[:, 1:]
        return tails[:, : max(int(np.count_nonzero(tails[1] > 1e-300)), self._ages)]

    @cached_property
    def _time_at_ages(self) -> Floats:
        times = self._by_age[1, : self._ages].copy()
        times[-1] += self._endless * self._by_age[2, self._ages - 1]
        return np.asarray(times / self._rate)

    def _over_ages(self, kind: int, ratios: Complexes, wholes: Complexes) -> Complexes:
        """g, (ages, points); or for LASTS, q times the same of the time that the rest lasts."""
        terms, bounds = self._by_age[kind : kind + 2]
        doubt = np.full(len(ratios), max(bounds[-1], 1e-300))
        return recurred(terms[:, None].astype(complex), ratios, wholes, 0 * ratios, doubt, self._ages)

    def single(self, s: Complexes, whole: Complexes, length: int, complete: bool, lasting: bool) -> Floats:
        """So many steps, from the `whole` period's, which may be `complete`.

        The second kind is there only if `lasting`, and the parts lie `apart`.
        """
        # Of the mixtures and the single ages, the fewer are worked on.
        by_age = len(self.mixtures) > self._ages
        mixtures = np.eye(self._ages) if by_age else self.mixtures

        def mix(values: Complexes) -> Complexes:
            if self._endless:  # All ages together make up the time that the period LASTS, which is added below.
                values[-1] = -values[:-1].sum(axis=0)
            return values if by_age else _mixed(mixtures, values)

        backward = lasting and complete and s[0].real < 0
        depth = len(whole) if backward else length
        if s[0].real > 0 and s[0].imag >= FAR * self._rate:
            fires = mix(self._step_by_step(s, whole[:depth, FIRES]))
        else:
            fires = self._by_circle(s, whole[:, FIRES], depth, complete, mix)
        fires /= self._rate
        if self._endless:
            fires += mixtures[:, -1, None, None] * whole[:depth, LASTS]
        table = np.empty((len(mixtures), length, 1 + lasting, len(s)), complex)
        table[:, :, FIRES] = fires[:, :length]
        if lasting:
            times = (mixtures @ self._time_at_ages).repeat(len(s)).astype(complex)
            doubt = EPS * np.abs(times) if backward else np.full(len(times), np.inf)
            ratios = np.tile(1 + s / self._rate, len(mixtures))
            lasts = recurred(fires.swapaxes(0, 1).reshape(depth, -1), ratios, times, 0 * times, doubt, length)
            table[:, :, LASTS] = lasts.reshape(length, -1, len(s)).swapaxes(0, 1) / self._rate
        return np.tensordot(self.mixtures, apart(table), 1) if by_age else apart(table)

    def _step_by_step(self, s: Complexes, whole: Complexes) -> Complexes:
        """q c, (ages, steps, points), by comparing the powers of z."""
        values = np.empty((self._ages, len(whole), len(s)), complex)
        terms = self._by_age[0, : self._ages, None].astype(complex)
        ratios, doubt = -s / self._rate, np.full(len(s), np.inf)
        for step, fires in enumerate(whole):
            terms = values[:, step] = recurred(terms, ratios, fires, fires, doubt, self._ages)
        return values

    def _by_circle(
        self, s: Complexes, whole: Complexes, depth: int, complete: bool, mix: Callable[[Complexes], Complexes]
    ) -> Complexes:
        """The same, mixed. Unless the `whole` period's are `complete`, a smaller circle hides the missing steps."""
        size = scipy.fft.next_fast_len(len(whole))
        radius = 1.0 if complete else math.exp(-32 / len(whole))
        shrinking = radius ** np.arange(len(whole))
        ratios = (radius * np.exp(-2j * math.pi * np.arange(size) / size) - s[:, None] / self._rate).ravel()
        wholes = scipy.fft.fft(whole.T * shrinking, size).ravel()
        width = max(_CACHED_ENTRIES // self._ages, 128)
        parts = (slice(first, first + width) for first in range(0, len(ratios), width))
        mixed = np.hstack([mix(self._over_ages(FIRES, ratios[part], wholes[part])) for part in parts])
        steps = scipy.fft.ifft(mixed.reshape(-1, len(s), size), overwrite_x=True)[..., :depth]
        return np.asarray(steps.swapaxes(1, 2) * (1 / shrinking[:depth, None]))

    def totals(self, s: Complexes, whole: Complexes) -> Complexes:
        """The sums over all steps, (mixtures, KINDS, points), from those of the `whole` period."""
        ratios = 1 - s / self._rate
        fires = self._over_ages(FIRES, ratios, whole[FIRES]) / self._rate
        lasts = self._over_ages(LASTS, ratios, self._rate * whole[LASTS]) / self._rate**2
        if self._endless:
            fires[-1] = whole[LASTS] - fires[:-1].sum(axis=0)
            lasts[-1] = (self._time_at_ages[-1] - fires[-1]) / s
        return np.stack([_mixed(self.mixtures, fires), _mixed(self.mixtures, lasts)], axis=1)

    def series(self, length: int, order: int, unit: float) -> tuple[Floats, Floats]:
        """The rest of a period of age j is as a whole one whose counts begin j + 1 further on."""
        ages, width = self._ages, length + order + 1
        tails = tail_sums(self._weights.counts, order + 2, ages + width)
        mixed = np.array([self.mixtures @ sliding_window_view(row[1:], width)[:ages].copy() for row in tails[:-1]])
        lasting = np.flatnonzero(self.mixtures[:, -1] * self._endless)
        mixed[:, lasting] += self.mixtures[lasting, -1:] * tails[1:, None, ages : ages + width]
        return power_series(mixed / self._rate, self._rate, length, order, unit)


def _mixed(mixtures: Floats, by_age: Complexes) -> Complexes:
    flat = by_age.reshape(len(by_age), -1).view(float)
    return np.asarray((mixtures @ flat).view(complex).reshape(-1, *by_age.shape[1:]))
