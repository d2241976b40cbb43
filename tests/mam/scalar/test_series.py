"""Each operation on series against the same one on plain lists, which are long enough to hold everything."""

import numpy as np
import pytest
from scipy.special import comb

from mam.scalar.series import Repeated, SeriesDistribution, finite, unit

pytestmark = pytest.mark.kernel
SIZES = [(length, order) for length in (0, 1, 2, 3, 5, 8, 13, 40) for order in (0, 3)]


def table(seed, rows=3, width=11):
    rng = np.random.default_rng(seed)
    values = rng.random((rows, width)) * 10.0 ** -rng.integers(0, 30, (rows, width))
    values[0, :2] = values[-1, -4:] = 0.0
    return values


def assert_holds(series, lists):
    for length, order in SIZES:
        head, rest = series.cut(length, order)
        for row, values in enumerate(lists):
            padded = np.pad(values, (0, length))
            beyond = padded[length:]
            np.testing.assert_allclose(head[row], padded[:length], rtol=1e-12)
            moments = [comb(np.arange(len(beyond)), r) @ beyond for r in range(order + 1)]
            np.testing.assert_allclose(rest[row], moments, rtol=1e-12)


@pytest.mark.parametrize("width", [1, 2, 7, 30])
def test_convolution(width):
    left, right = table(1), table(2, width=width)
    assert_holds(finite(left) * finite(right), list(map(np.convolve, left, right)))
    assert_holds(finite(right) * finite(left), list(map(np.convolve, left, right)))


def test_shifts():
    values = table(3)
    assert_holds(finite(values).shifted(np.array([20, 0, -4])), [np.pad(values[0], (20, 0)), values[1], values[2, 4:]])
    assert_holds(finite(values).preceded(np.arange(3.0)), np.column_stack([np.arange(3.0), values]))


def test_tails():
    values = table(4)
    assert_holds(finite(values).tails(), [[row[k + 1 :].sum() for k in range(len(row))] for row in values])


@pytest.mark.parametrize("band", [1, 2, 3, 4, 9])
def test_renewal(band):
    source, feedback = table(5), np.random.default_rng(band).dirichlet(np.ones(band), 3) * 0.4
    expected = np.pad(source, ((0, 0), (0, 1500)))
    for row, weights in zip(expected, feedback, strict=True):
        for n in range(len(row)):
            row[n] = (row[n] + sum(weights[k] * row[n - k] for k in range(1, min(band, n + 1)))) / (1 - weights[0])
    assert_holds(finite(source).renewed(finite(feedback), lambda length: 1 - feedback[:, 0], np.full(3, 0.6)), expected)


def test_compound_sum():
    counts, extra = table(6, width=7), np.random.default_rng(7).dirichlet(np.ones(4), 3)
    expected = np.zeros((3, 30))
    for row in range(3):
        power = np.ones(1)
        for weight in counts[row]:
            expected[row, : len(power)] += weight * power
            power = np.convolve(power, np.append(0.0, extra[row]))
    assert_holds(finite(counts).compounded(finite(extra)), expected)


def test_mixture_of_convolutions():
    left, right, places, others = table(8, 6), table(9, 9, 6), np.array([0, 0, 1, 0]), np.array([2, 0, 0, 1])
    expected = [
        sum(np.convolve(left[3 * place + term], right[3 * other + term]) for term in range(3))
        for place, other in zip(places, others, strict=True)
    ]
    assert_holds(finite(left).mixed(places, finite(right), others, 3), expected)


@pytest.mark.parametrize("others", [[2, 0, 0, 1], [1, 1, 0, 2]])
def test_repeated_rows(others):
    left, right, places = table(10), table(11), np.array([2, 0, 0, 1])
    product = Repeated(finite(left), places) * Repeated(finite(right), np.array(others))
    lists = list(map(np.convolve, left[places], right[others]))
    assert_holds(product.tails(), [[row[k + 1 :].sum() for k in range(len(row))] for row in lists])


def test_a_geometric_law_keeps_its_digits_far_out():
    gap = 2.0**-10
    law = SeriesDistribution(unit(1).decayed(np.array([1 - gap]), np.array([gap])), single=True)
    assert law.mean == pytest.approx(1023, rel=1e-14)
    assert law.var == pytest.approx(1023 * 1024, rel=1e-13)
    assert law.sf(99_999) == pytest.approx((1 - gap) ** 100_000, rel=1e-11, abs=0)
    assert law.ppf(0.99) == np.ceil(np.log(0.01) / np.log1p(-gap)) - 1
