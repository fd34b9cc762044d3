"""How far each row moves with the prior and with the likelihood, as a picture."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import PlotAxes
from bayeshiv.files.text import for_plot
from bayeshiv.mcmc.diagnostics import SENSITIVE

from .style import COLOURS, PALETTE, finish


def draw_sensitivity(ax: PlotAxes, table: pd.DataFrame) -> None:
    places = np.arange(len(table))[::-1]
    ax.hlines(places, 0, table[["prior", "likelihood"]].max(axis=1), color="0.85", linewidth=1)
    ax.plot(table["likelihood"], places, "s", color=COLOURS["prior"], markersize=4, label="To the likelihood")
    ax.plot(table["prior"], places, "o", color=PALETTE[1], markersize=5, label="To the prior")
    ax.axvline(SENSITIVE, color="0.4", linestyle=":", label="Usual threshold")
    ax.set_yticks(places, [for_plot(name) for name in table.index], fontsize="small")
    ax.set_xlim(left=0)
    ax.set_ylim(-0.7, len(table) - 0.3)
    finish(ax, "Power-scaling sensitivity", None)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.4, 1), ncols=2)
