"""Forest plots: an estimate and an interval for each group."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import PlotAxes
from bayeshiv.files.text import for_plot

from .style import finish

#: With more groups than this, their names are left off.
MOST_NAMED = 60


def draw_forest(
    ax: PlotAxes, tables: Mapping[tuple[str, str], pd.DataFrame], xlabel: str, title: str, log: bool
) -> None:
    """`tables` are by (legend, colour), each indexed by group. The first sets the groups and their order.

    An interval that runs far past the others ends in an arrow at the panel's edge. One with an open end has no point.
    """
    main = next(iter(tables.values()))
    link, unlink = (np.log, np.exp) if log else (np.asarray, np.asarray)
    with np.errstate(divide="ignore"):  # an interval may reach 0
        linked = [link(item.reindex(main.index)[["estimate", "lower", "upper"]].to_numpy()) for item in tables.values()]
    low, high = (pick(linked[0][np.isfinite(linked[0])]) for pick in (np.min, np.max))
    everything, room = np.concatenate(linked), max(high - low, 1e-9)
    finite = everything[np.isfinite(everything)]
    low, high = max(finite.min(), low - room / 2) - room / 25, min(finite.max(), high + room / 2) + room / 25
    for place, ((label, colour), own) in enumerate(zip(tables, linked, strict=True)):
        rows = np.arange(len(main)) + 0.3 * (place - (len(tables) - 1) / 2)
        ax.hlines(rows, *unlink(np.clip(own[:, 1:], low, high)).T, color=colour, linewidth=1.2)
        inside = (own[:, 0] > low) & (own[:, 0] < high) & np.isfinite(own[:, 1:]).all(axis=1)
        ax.plot(unlink(own[inside, 0]), rows[inside], "os"[place % 2], color=colour, ms=3.5, label=for_plot(label))
        for cut, edge, marker in ((own[:, 1] < low, low, "<"), (own[:, 2] > high, high, ">")):
            ends = np.full(cut.sum(), unlink(edge))
            ax.plot(ends, rows[cut], marker, color=colour, ms=4, clip_on=False, in_layout=False)
    ax.set(xscale="log" if log else "linear", xlim=unlink([low, high]), ylim=(len(main) - 0.4, -0.6))
    if log:
        from matplotlib import ticker

        steps = (1, 1.5, 2, 3, 5, 7) if high - low < 2 else (1, 2, 5) if high - low < 6 else (1,)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps) if high - low > 0.8 else ticker.MaxNLocator(5))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    named = main.index if len(main) <= MOST_NAMED else []
    ax.set_yticks(range(len(named)), [for_plot(str(name)) for name in named], fontsize="small")
    finish(ax, xlabel, None, title)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4)
