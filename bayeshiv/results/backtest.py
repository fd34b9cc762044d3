"""Past predictions beside what was later counted, and their scores."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import PlotAxes
from bayeshiv.core.parameters import Level, level_name
from bayeshiv.errors import DataError, one_of, plural
from bayeshiv.files.text import for_plot
from bayeshiv.notes import Note
from bayeshiv.plotting.style import COLOURS, axes_or_new, date_axis, finish

from .display import html_block

#: The quantiles that the forecast hubs score.
SHARES = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
QUANTILES = [f"q{share:g}" for share in SHARES]
_SCORES = ["wis", "coverage_50", "coverage_95", "bias"]


def weighted_interval_score(quantiles: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of predictions with `SHARES` on their last axis (Bracher et al., 2021). For a point, it is the absolute error.

    >>> float(weighted_interval_score(np.full(7, 10.0), np.array(13.0)))
    3.0
    """
    errors = quantiles - truth[..., None]
    return np.mean(2 * ((errors > 0) - SHARES) * errors, axis=-1)


def quantiles_of(curve: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    """`level`, `at` and the `QUANTILES`, from ``curve(prob=…)``."""
    frames = [curve(prob=prob) for prob in (0.95, 0.8, 0.5)]
    first, by = frames[0], frames[0].attrs["by"]
    columns = [*(item["lower"] for item in frames), first["estimate"], *(item["upper"] for item in frames[::-1])]
    numbers = dict(zip(QUANTILES, np.sort(columns, axis=0), strict=True))
    return pd.DataFrame({"level": first[by] if by else "", "at": first["at"], **numbers})


@dataclass(frozen=True, eq=False)
class Backtest:
    """What `backtest` gives.

    Attributes
    ----------
    predictions
        A row for each `method`, `level` of `by`, `date` and `horizon`: the period predicted (`at`), the quantiles, the
        `truth`, and the scores.
    notes
        What to know before quoting the scores.
    """

    predictions: pd.DataFrame
    notes: tuple[Note, ...]
    simulated: bool

    @classmethod
    def of(cls, parts: Iterable[Mapping[str, Any]], simulated: bool) -> Backtest:
        """From each date's `predictions`, and whether its fit `converged`."""
        parts = list(parts)
        table = pd.concat([part["predictions"] for part in parts], ignore_index=True)
        if not (known := table["truth"].notna()).any():
            raise DataError("The table holds the final count of none of these predictions. Give earlier dates in `at`.")
        notes = []
        if not known.all():
            message = f"The table does not yet hold the final count for {1 - known.mean():.0%} of the predictions."
            notes.append(Note("rows_left_out", f"{message} They are not scored."))
        if unsettled := sum(not part["converged"] for part in parts):
            message = f"The fit did not converge on {unsettled} of {plural(len(parts), 'date')}. They are scored too."
            notes.append(Note("not_converged", message))
        table = table[known].reset_index(drop=True)
        truth = table["truth"]
        table = table.assign(
            wis=weighted_interval_score(table[QUANTILES].to_numpy(), truth.to_numpy()),
            coverage_50=truth.between(table["q0.25"], table["q0.75"]),
            coverage_95=truth.between(table["q0.025"], table["q0.975"]),
            bias=table["q0.5"] - truth,
        )
        first = ["method", "level", "date", "horizon", "at"]
        table = table[[*first, *QUANTILES, "truth", *_SCORES]]
        return cls(table if table["level"].any() else table.drop(columns="level"), tuple(notes), simulated)

    def summary(self, by: str | None = "horizon") -> pd.DataFrame:
        """Mean scores for each method and level: by "horizon", by "date", or with None over all predictions.

        `wis` is the weighted interval score, in cases; lower is better. `coverage_50` and `coverage_95` are the shares
        of truths within those intervals, ends included. `bias` is the median less the truth.
        """
        keys = [key for key in ("method", "level") if key in self.predictions]
        keys += [] if by is None else [one_of("`by`:", by, ["horizon", "date"])]
        order = {key: pd.Categorical(own := self.predictions[key], own.unique()) for key in keys if key != by}
        groups = self.predictions.assign(**order).groupby(keys, observed=True)
        table = groups[_SCORES].mean().assign(predictions=groups.size())
        table.attrs = {"simulated": self.simulated}
        return table

    def plot(
        self, name: str = "predictions", ax: PlotAxes | None = None, *, horizon: int | None = None, level: Level = None
    ) -> PlotAxes:
        """Draw the "predictions" at one `horizon` (the shortest) by date, or "wis", "coverage" or "bias" by horizon.

        `level` is one level of `by`; by default the last, which is the total if there is one.
        """
        name, table = one_of("plot", name, ["predictions", "wis", "coverage", "bias"]), self.predictions
        title = "Backtest" + " (simulated data)" * self.simulated
        if "level" in table:
            levels = list(table["level"].unique())
            level = levels[-1] if level is None else one_of("level", level_name(level, levels), levels)
            table, title = table[table["level"] == level], f"{level}: {title}"
        horizon = table["horizon"].min() if horizon is None else horizon
        if horizon not in set(table["horizon"]):
            raise DataError(f"`horizon` must be one of those scored: {sorted(set(table['horizon']))}.")
        ax, colours = axes_or_new(ax), (COLOURS["posterior"], COLOURS["mle"])
        for colour, (method, own) in zip(colours, table.groupby("method", sort=False), strict=False):
            style: dict[str, Any] = {"color": colour, "label": for_plot(str(method)), "marker": "o", "markersize": 3}
            if name == "predictions":
                own = own[own["horizon"] == horizon].sort_values("at")
                ax.fill_between(own["at"], own["q0.025"], own["q0.975"], color=colour, alpha=0.15, linewidth=0)
                ax.plot(own["at"], own["q0.5"], **style)
            else:
                ax.plot(own.groupby("horizon")["coverage_95" if name == "coverage" else name].mean(), **style)
        if name == "predictions":
            ax.plot(own["at"], own["truth"], "x", color=COLOURS["data"], label="Final count")
            finish(ax, "Period predicted", f"Median and 95% interval at horizon {horizon}", title)
            if own["at"].dtype.kind == "M":
                date_axis(ax)
        else:
            ax.axhline(0.95 * (name == "coverage"), color="0.5", linewidth=0.8)
            labels = {"wis": "Weighted interval score", "coverage": "Coverage of 95% intervals"}
            finish(ax, "Horizon (periods)", labels.get(name, "Median less the final count"), title)
            ax.set_ylim((0, 1.03) if name == "coverage" else None)
            ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False, fontsize="small")
        return ax

    def _heading(self) -> str:
        return (
            f"Backtest on {plural(self.predictions['date'].nunique(), 'date')}{' of simulated data' * self.simulated}"
        )

    def __repr__(self) -> str:
        table = self.summary(None).to_string(float_format="{:.4g}".format)
        return "\n".join([self._heading(), table, *(f"[{note.kind}] {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return html_block(self._heading(), self.summary(None), self.notes)
