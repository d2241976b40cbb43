"""Slow versions that are plainly right, and random chains to try them on."""

import numpy as np


def gth(rates):
    """The stationary vector by GTH elimination; state 0 must be recurrent. The diagonal is ignored."""
    rates = np.array(rates)
    for k in range(len(rates) - 1, 0, -1):
        rates[:k, k] /= rates[k, :k].sum()
        rows, columns = np.flatnonzero(rates[:k, k]), np.flatnonzero(rates[k, :k])
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, k], rates[k, columns])
    weights = np.ones(len(rates), rates.dtype)
    for k in range(1, len(rates)):
        weights[k] = weights[:k] @ rates[:k, k]
    return weights / weights.sum()


def assemble(A, boundary, link, levels, mirrored=False):
    """The first levels as a dense matrix, block by block, and the size of each. Moves past the top end there."""
    sizes = [len(row[min(level, 1)]) for level, row in enumerate(boundary)]
    sizes += [len(A[0])] * (levels - len(boundary))
    offsets = np.cumsum([0, *sizes])
    matrix = np.zeros((offsets[-1], offsets[-1]))
    for level in range(levels + 1):
        blocks = boundary[level] if level < len(boundary) else [link, *A[1:]] if level == len(boundary) else A
        for other, block in enumerate(blocks, max(level - 1, 0)):
            source, target = (other, level) if mirrored else (level, other)
            target = min(target, levels - 1)
            if source < levels:
                matrix[offsets[source] : offsets[source + 1], offsets[target] : offsets[target + 1]] += block
    return matrix, sizes


def random_blocks(rng, phases, count, load, mirrored=False, density=1.0):
    """Rates with a zero diagonal, in which every phase has the given load."""
    A = rng.random((count, phases, phases)) * (rng.random((count, phases, phases)) < density)
    A *= 0.5 ** np.arange(count)[:, None, None]
    A[0] += 0.1 * np.eye(phases)[rng.permutation(phases)]
    A[2] += 0.1 * np.eye(phases)[rng.permutation(phases)]
    A[1] += 0.1 * np.roll(np.eye(phases), 1, axis=1)
    np.fill_diagonal(A[1], 0)
    jumps = np.arange(1, count - 1) @ A[2:].sum(axis=2)
    A[0] *= (jumps * (load if mirrored else 1 / load) / A[0].sum(axis=1))[:, None]
    return A


def random_boundary(rng, A, sizes, span):
    """Lists of random blocks for levels of these sizes, and the block that links them to the repeating part."""
    every = [*sizes, *[A.shape[1]] * (span + 1)]
    rows = [
        [rng.random((size, every[other])) for other in range(max(level - 1, 0), level + 1 + rng.integers(1, span + 1))]
        for level, size in enumerate(sizes)
    ]
    for level, row in enumerate(rows):
        np.fill_diagonal(row[min(level, 1)], 0)
    link = rng.random((A.shape[1], sizes[-1]))
    return rows, link * (A[0].sum(axis=1) / link.sum(axis=1))[:, None]


def random_columns(rng, A, sizes):
    """Random blocks into the boundary levels of a G/M/1-type chain, which keep the row sums of the repeating levels."""
    every = [*sizes, *[A.shape[1]] * (len(A) - 2)]
    columns = [
        [rng.random((source, size)) for source in every[max(level - 1, 0) :]] for level, size in enumerate(sizes)
    ]
    for level, column in enumerate(columns):
        np.fill_diagonal(column[min(level, 1)], 0)
    for above in range(len(A) - 2):
        blocks = [column[above + 2 - len(A)] for column in columns]
        scale = A[above + 2 :].sum(axis=(0, 2)) / sum(block.sum(axis=1) for block in blocks)
        for block in blocks:
            block *= scale[:, None]
    return columns, rng.random((sizes[-1], A.shape[1]))


def with_diagonal(blocks, own=1, total=0.0):
    """A copy in which the rows of the blocks together sum to `total`."""
    blocks = [np.array(block, float) for block in blocks]
    blocks[own] += np.diag(total - sum(block.sum(axis=1) for block in blocks))
    return blocks


def by_level(vector, sizes):
    return np.split(vector, np.cumsum(sizes)[:-1])
