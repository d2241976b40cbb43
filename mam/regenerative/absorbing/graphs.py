"""Questions about a graph with rates: which states look alike, which are linked, and how far apart they are."""

import graphlib

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from mam.arrays import EPS, Bools, Floats, Ints
from mam.linalg.sparse import Indices, from_entries

Hashes = NDArray[np.uint64]

_SAME = 16 * EPS  # Rates this close differ only by the rounding of a rule's arithmetic.
_SHORTEST = 2.0**-30  # Stands for a length of 0, which a sparse matrix would take for no edge.


def hashed(*columns: Ints | Hashes | Bools) -> Hashes:
    """64 well-mixed bits for each row of these columns."""
    bits = np.full(len(columns[0]), 0x9E3779B97F4A7C15, dtype=np.uint64)
    for column in columns:
        bits += column.astype(np.uint64)
        bits *= np.uint64(0xBF58476D1CE4E5B9)
        bits ^= bits >> np.uint64(29)
    return bits


def signatures(sources: Ints, labels: Hashes, values: Floats, size: int) -> Hashes:
    """Equal for two states if, for every label, their edges have the same total value."""
    _, firsts, groups = np.unique(hashed(labels, sources), return_index=True, return_inverse=True)
    totals = np.bincount(groups, values)
    order = np.argsort(totals)
    ordered = totals[order]
    ranks = np.cumsum(np.diff(ordered, prepend=0.0) > _SAME * ordered)
    sums = np.zeros(size, dtype=np.uint64)
    np.add.at(sums, sources[firsts[order]], hashed(labels[firsts[order]], ranks, ranks))
    return sums


def distances(sources: Ints, targets: Ints, lengths: Ints, initial: Floats) -> Floats:
    """For each state, the least of `initial` in any state plus the length of a path from there. All are whole
    numbers."""
    size = len(initial)
    roots = np.flatnonzero(initial < np.inf)
    if not len(roots):
        return initial
    edges = np.append(sources, np.full_like(roots, size)) * (size + 1) + np.append(targets, roots)
    weights = np.append(lengths, initial[roots]) + _SHORTEST
    order = np.lexsort((weights, edges))
    shortest = order[np.diff(edges[order], prepend=-1) > 0]
    rows, columns = np.divmod(edges[shortest], size + 1)
    starts = np.searchsorted(rows, np.arange(size + 2)).astype(np.int32)
    graph = scipy.sparse.csr_array((weights[shortest], columns.astype(np.int32), starts), shape=(size + 1, size + 1))
    return np.asarray(np.floor(dijkstra(graph, indices=size)[:size]))


def reached(sources: Ints, targets: Ints, roots: Bools) -> Bools:
    return np.isfinite(distances(sources, targets, np.zeros_like(sources), np.where(roots, 0.0, np.inf)))


def components(sources: Ints, targets: Ints, size: int) -> Ints:
    """Equal numbers, from 0, for the states that edges join in either direction."""
    if size == 1:
        return np.zeros(1, np.int64)
    links = from_entries(sources, targets, np.ones(len(sources)), size)
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


def ordered_classes(sources: Ints | Indices, targets: Ints | Indices, size: int) -> Ints:
    """The strongly connected class of each state. They are numbered so that no edge leads to a higher number."""
    if (sources >= targets).all():
        return np.arange(size)
    if (sources <= targets).all():
        return np.arange(size - 1, -1, -1)
    links = from_entries(sources, targets, np.ones(len(sources)), size)
    return in_order(connected_components(links, connection="strong")[1].astype(np.int64), sources, targets)


def in_order(classes: Ints, sources: Ints | Indices, targets: Ints | Indices) -> Ints:
    """scipy's search finds the classes in this order, but does not promise to."""
    if (classes[sources] >= classes[targets]).all():
        return classes
    sorter = graphlib.TopologicalSorter({each: [] for each in range(classes.max() + 1)})
    for source, target in zip(classes[sources].tolist(), classes[targets].tolist(), strict=True):
        if source != target:
            sorter.add(source, target)
    return np.argsort(list(sorter.static_order()))[classes]
