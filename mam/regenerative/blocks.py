"""The embedded chain of a process as a `mam` chain: as a finite matrix, or in the blocks of a structured chain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from mam.arrays import Floats, Ints
from mam.checks import Time
from mam.errors import LimitError
from mam.linalg.sparse import Sparse, compressed, divide_rows, off_diagonal, source_of_entries, total_rates
from mam.refinement import Estimate, Refinement
from mam.regenerative.embedded import embedded_matrix
from mam.regenerative.gm1_tail import NEGLIGIBLE_FALLS
from mam.regenerative.process import Process
from mam.regenerative.subordinated import SubordinatedChains, Subordination
from mam.regenerative.uniformization import Uniformization
from mam.structured.homogeneous import HomogeneousChain
from mam.structured.infinite import QBD, GM1Type, MG1Type

_LONGEST_RISE, _LONGEST_FALL = 16_384, 4096
_FIRST_REACH, _PAST_THE_REACH = 16, 8


def chain_matrix(process: Process, time: Time, rows: int | None = None) -> Sparse:
    """The first rows of the transition matrix on the regeneration states; or, if no timer runs, of the generator."""
    chains = SubordinatedChains(Subordination(Uniformization(process)))
    matrix = embedded_matrix(chains, process.regeneration_states, rows=rows).at(0)
    if time == "continuous":
        matrix = off_diagonal(matrix)
    leaving = total_rates(matrix)
    if time == "continuous":
        return matrix - scipy.sparse.diags_array(leaving, shape=matrix.shape)
    return divide_rows(matrix, leaving) + scipy.sparse.diags_array((leaving == 0) * 1.0, shape=matrix.shape)


class Layout(NamedTuple):
    """A level of the structured chain holds `width` levels of the process. Those from `last` on repeat.

    The chain rises by at most one of them in a step if it is `mirrored`, and else falls by at most one.
    """

    width: int
    last: int
    mirrored: bool
    time: Time


class _Listing(NamedTuple):
    """The blocks of levels 0 to `last`, with moves of up to `reach` levels; and the largest weight of longer ones."""

    reach: int
    blocks: list[list[Floats]]
    longer: float


class NoBlocksError(Exception):
    """The levels do not fit the layout."""


def structured_chain(truncation: Callable[[int], Process], layout: Layout, tol: float) -> HomogeneousChain:
    """`truncation` gives the process below a level. Blocks are listed until the others change no digit."""
    longest = _LONGEST_FALL if layout.mirrored else _LONGEST_RISE

    def further(last: _Listing) -> _Listing:
        if 2 * last.reach > longest:
            raise LimitError(
                f"a timer's tail is so heavy that the chain has over {longest:,} blocks that matter, which is the "
                "limit for listing them. solve() has no such limit."
            )
        return _listed(truncation, layout, 2 * last.reach)

    def estimate(listing: _Listing) -> Estimate:
        if not layout.mirrored:
            return Estimate(listing.longer * listing.reach**2, (layout.time == "discrete") * tol / 100)
        # Falls that are cut short enter the equation for R with the weight R^reach.
        chain = _chain(listing.blocks, layout)
        decay = chain.decay_rate if listing.longer > NEGLIGIBLE_FALLS and chain.drift < 0 else 0.0
        weight = decay**listing.reach / (1 - decay) ** 2 if decay else 1.0
        return Estimate(listing.longer * weight, NEGLIGIBLE_FALLS)

    refinement = Refinement(_listed(truncation, layout, _FIRST_REACH), further, kept=1)
    refinement.settle(lambda listings: estimate(listings[-1]))
    return _chain(refinement.finest.blocks, layout)


def _chain(blocks: list[list[Floats]], layout: Layout) -> HomogeneousChain:
    *boundary, repeating = blocks
    if layout.mirrored:
        return GM1Type(repeating, boundary=boundary, time=layout.time)
    if max(map(len, blocks[1:])) == 3 and len(boundary[0]) == 2:
        return QBD(repeating[0], repeating[1], repeating[2], boundary=boundary, time=layout.time)
    return MG1Type(repeating, boundary=boundary, time=layout.time)


def _listed(truncation: Callable[[int], Process], layout: Layout, reach: int) -> _Listing:
    width, last = layout.width, layout.last
    process = truncation((last + reach + _PAST_THE_REACH) * width)
    states = process.regeneration_states
    order = np.lexsort((process.families[states], process.levels[states]))
    levels, heights = np.divmod(process.levels[states][order], width)
    kinds = process.families[states][order] * width + heights
    edges = np.searchsorted(levels, np.arange(last + reach + 2))
    if not np.diff(edges).all():
        raise NoBlocksError(f"the chain has no state with the number {np.argmin(np.diff(edges)) * width}")
    if len({tuple(kinds[edges[level] : edges[level + 1]]) for level in range(last - 1, last + reach + 1)}) > 1:
        raise NoBlocksError("its high levels do not all have the same states")
    rows = edges[last + 1 + reach * layout.mirrored]
    matrix = compressed(chain_matrix(process, layout.time, rows)[order[:rows]][:, order])
    longer = 0.0
    if layout.mirrored:
        matrix, longer = _with_falls_cut(matrix, edges, last)
        matrix = compressed(matrix.T)
    blocks = []
    for level in range(last + 1):
        strip = matrix[edges[level] : edges[level + 1]]
        low = max(level - 1, 0)
        if levels[strip.indices].min(initial=level) < low:
            raise NoBlocksError(f"its number can {'rise' if layout.mirrored else 'fall'} too far in one step")
        high = min(int(levels[strip.indices].max(initial=level + 1)), last + reach)
        dense = strip[:, edges[low] : edges[high + 1]].toarray()
        row = np.split(dense, edges[low + 1 : high + 1] - edges[low], axis=1)
        blocks.append([block.T for block in row] if layout.mirrored else row)
        longer = max(longer, float(total_rates(strip[:, edges[high + 1] :]).max()))
    return _Listing(reach, blocks, longer)


def _with_falls_cut(matrix: Sparse, edges: Ints, last: int) -> tuple[Sparse, float]:
    """The highest level stands for all above it. Its falls past level `last` end there, in the likeliest phase."""
    sources, targets = source_of_entries(matrix), matrix.indices.copy()
    highest = matrix[edges[-2] :]
    likeliest = edges[last] + int(highest[:, edges[last] : edges[last + 1]].sum(axis=0).argmax())
    targets[(sources >= edges[-2]) & (targets < edges[last])] = likeliest
    cut = compressed(scipy.sparse.coo_array((matrix.data, (sources, targets)), matrix.shape))
    return cut, float(total_rates(highest[:, : edges[last]]).max())
