"""Nested dissection by breadth-first level sets (George and Liu): an order of elimination with little fill."""

from dataclasses import dataclass

import numpy as np

from mam.arrays import Ints
from mam.jit import kernel
from mam.linalg.sparse import Indices, Sparse, compressed, is_hub

_LEAF = 20
# A cut takes at least this fraction off its part. Peeling a random graph a few states at a time takes quadratic time.
_LOPSIDED = 8
_PLACED = np.iinfo(np.int32).max


@dataclass(frozen=True)
class Tree:
    """Groups of states, children before parents: group g is `order[ends[g - 1] : ends[g]]`.

    `borders[border_ends[g - 1] : border_ends[g]]` are the later places in `order` that its elimination touches.
    """

    order: Indices
    ends: Ints
    children: Ints
    borders: Indices
    border_ends: Ints


@kernel
def _search(
    indptr: Indices, indices: Indices, root: int, stamp: int, seen: Indices, queue: Indices, begin: int, levels: Ints
) -> tuple[int, int]:
    """Put what `root` reaches into `queue` from `begin`, and where each level starts into `levels`."""
    queue[begin], seen[root] = root, stamp
    head, tail, depth = begin, begin + 1, 0
    while head < tail:
        levels[depth], level_end = head, tail
        depth += 1
        while head < level_end:
            state = queue[head]
            head += 1
            for entry in range(indptr[state], indptr[state + 1]):
                other = indices[entry]
                if seen[other] < stamp:
                    seen[other], queue[tail] = stamp, other
                    tail += 1
    levels[depth] = tail
    return tail, depth


@kernel
def _dissect(indptr: Indices, indices: Indices, order: Indices, free: int, seen: Indices, widest: int) -> Ints:
    """Reorder `order[:free]`. Returns the number of children of the group that ends at each place, else -1.

    The result is empty if a separator has more than `widest` states.
    """
    size = len(order)
    children = np.full(size + 2, -1, np.int64)
    queue, levels, pending = np.empty(size, np.int32), np.empty(size + 1, np.int64), np.empty((size + 1, 3), np.int64)
    pending[0, 0], pending[0, 1], pending[0, 2], children[size + 1] = 0, free, size + 1, 0
    waiting, stamp = 1, 0
    while waiting:
        waiting -= 1
        first, last, parent = pending[waiting, 0], pending[waiting, 1], pending[waiting, 2]
        stamp += 2
        begin = first
        for place in range(first, last):
            if seen[order[place]] >= stamp - 1:
                continue
            # The first search finds a component and a far end of it; the second lays it out from that end.
            end, depth = _search(indptr, indices, np.int64(order[place]), stamp - 1, seen, queue, begin, levels)  # type: ignore[arg-type]
            cut, cut_end = begin, end
            if end - begin > _LEAF:
                end, depth = _search(indptr, indices, np.int64(queue[end - 1]), stamp, seen, queue, begin, levels)  # type: ignore[arg-type]
                best, least = np.inf, (end - begin) // _LOPSIDED
                for level in range(1, depth - 1):
                    low, high = levels[level], levels[level + 1]
                    cost = (high - low) / ((low - begin) * (end - high))
                    if cost < best and end - low >= least and (high - begin >= least or level == depth - 2):
                        best, cut, cut_end = cost, low, high
            width = cut_end - cut
            if width > widest:
                return children[:0]
            for step in range(width):
                seen[queue[cut + step]] = _PLACED
            for step in range(1, width + 1):
                queue[cut_end - step], queue[end - step] = queue[end - step], queue[cut_end - step]
            children[end] = 0
            children[parent] += 1
            for low, high in ((begin, cut), (cut, end - width)):
                if low < high:
                    pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = low, high, end
                    waiting += 1
            begin = end
        for place in range(first, last):
            order[place] = queue[place]
    return children


@kernel
def _borders(
    indptr: Indices, indices: Indices, order: Indices, place: Indices, ends: Ints, children: Ints, borders: Indices
) -> Ints:
    """Fill `borders` and return where each group's ends; empty if there is no room."""
    border_ends, stack = np.zeros(len(ends) + 1, np.int64), np.empty(len(ends), np.int64)
    seen = np.full(len(order), -1, np.int64)
    top, used = 0, 0
    for group in range(len(ends)):
        if used + len(order) > len(borders):
            return border_ends[:0]
        for _ in range(children[group]):
            top -= 1
            for other in borders[border_ends[stack[top]] : border_ends[stack[top] + 1]]:
                if other >= ends[group] and seen[other] != group:
                    seen[other], borders[used] = group, other
                    used += 1
        for state in order[ends[group - 1] if group else 0 : ends[group]]:
            for entry in range(indptr[state], indptr[state + 1]):
                other = place[indices[entry]]
                if other >= ends[group] and seen[other] != group:
                    seen[other], borders[used] = group, other
                    used += 1
        border_ends[group + 1], stack[top] = used, group
        top += 1
    return border_ends[1:]


def dissect(rates: Sparse, widest: int) -> Tree | None:
    """The tree of separators, or None if one of them has more than `widest` states."""
    links = compressed(rates + rates.T)
    hubs = is_hub(links)
    order = np.argsort(hubs, kind="stable").astype(np.int32)
    seen = np.where(hubs, _PLACED, 0).astype(np.int32)
    children = _dissect(links.indptr, links.indices, order, int((~hubs).sum()), seen, widest)
    if not len(children):
        return None
    # The root holds the hubs, and may be empty.
    ends = np.flatnonzero(children >= 0)
    children, ends = children[ends], np.minimum(ends, len(order))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    room = 16 * len(order)
    while True:
        borders = np.empty(room, np.int32)
        border_ends = _borders(links.indptr, links.indices, order, place, ends, children, borders)
        if len(border_ends):
            return Tree(order, ends, children, borders[: border_ends[-1]], border_ends)
        room *= 4


def single_group(size: int) -> Tree:
    """The tree of a dense matrix."""
    none = np.zeros(1, np.int64)
    return Tree(np.arange(size, dtype=np.int32), np.array([size]), none, np.empty(0, np.int32), none)
