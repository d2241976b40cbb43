"""Chains to try the solvers on. Each matrix holds rates, with a zero diagonal."""

import numpy as np
import scipy.sparse

import mam

METHODS = ["auto", "dense", "banded", "sparse", "iterative"]
DIRECT = ["dense", "banded", "sparse"]


def continuous(rates, states=None):
    return mam.MarkovChain(rates, states, "continuous")


def generator(rates):
    return rates - np.diag(rates.sum(axis=1))


def irreducible(rng, size, degree=3, decades=0):
    """A ring in random order, with `degree` more rates per state. The rates span so many `decades`."""
    links, ring = rng.random((size, size)) < degree / size, rng.permutation(size)
    links[ring, np.roll(ring, 1)] = True
    np.fill_diagonal(links, False)
    return links * rng.uniform(0.5, 1, links.shape) * 10 ** -rng.uniform(0, decades, links.shape)


def birth_death(up, down):
    return scipy.sparse.diags_array([down, up], offsets=[-1, 1], format="csr", dtype=float)


def independent(*parts):
    """Chains that run side by side. The stationary vector is the Kronecker product of theirs."""
    rates = parts[0]
    for part in parts[1:]:
        rates = scipy.sparse.kronsum(part, rates, format="csr")
    return rates


def queues(size, loads, speeds=None):
    """Independent M/M/1 queues with `size` states each, and their stationary vector."""
    parts, expected = [], np.ones(1)
    for load, speed in zip(loads, speeds or [1.0] * len(loads), strict=True):
        parts.append(speed * birth_death(np.full(size - 1, load), np.ones(size - 1)))
        expected = np.kron(expected, load ** np.arange(size, dtype=float))
    return independent(*parts), expected / expected.sum()
