"""A policy, as a strip of levels for each place where a choice comes up."""

import math
from typing import Any

from chains.decisions.best import BestPolicy
from chains.plots.canvas import axes, labelled
from chains.plots.text import add_legend, as_typed, legend_label
from mam.checks import check_count
from mam.errors import InvalidModelError

_MOST_NAMED = 30
_COLOURS = 10


def policy(best: BestPolicy, levels: int | None = None, *, ax: Any = None) -> Any:
    """The option that is taken at each number below `levels`, by default somewhat past the last threshold."""
    if not isinstance(best, BestPolicy):
        raise InvalidModelError(f"this plot takes what control returns; got {best!r:.80}.")
    places = best.thresholds.runs
    if not places:
        raise InvalidModelError("the rules have no choice, so there is no policy to draw.")
    if levels is None:
        last_change = max(runs[-1].first for runs in places.values())
        levels = int(min(math.ceil(1.5 * last_change) + 5, max(runs[-1].last for runs in places.values()) + 1))
    levels = check_count(levels, "levels", least=1)

    ax = axes(ax, (7, 1.4 + 0.4 * min(len(places), _MOST_NAMED)))
    spans: dict[str, list[tuple[int, int, float]]] = {}
    for row, runs in enumerate(places.values()):
        for run in runs:
            if run.first < levels:
                spans.setdefault(run.option, []).append((row, run.first, min(run.last + 1, levels) - run.first))
    for rank, (option, listed) in enumerate(spans.items()):
        rows, firsts, widths = zip(*listed, strict=True)
        lefts = [first - 0.5 for first in firsts]
        style = {"color": f"C{rank % _COLOURS}", "hatch": "/" * (rank // _COLOURS)}
        ax.barh(rows, widths, 0.7, lefts, label=legend_label(option), **style)
    every = math.ceil(len(places) / _MOST_NAMED)
    ax.set_yticks(range(0, len(places), every), [*best.thresholds.names.values()][::every])
    as_typed(*ax.get_yticklabels())
    ax.set(xlim=(-0.5, levels - 0.5), ylim=(len(places) - 0.4, -0.6))
    if spans:
        add_legend(ax, spans, loc="upper left", bbox_to_anchor=(1, 1))
    return labelled(ax, "number before the event", "", whole_x=True)
