"""What every fit offers, whichever estimator made it."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import check_options_of, probability
from bayeshiv.components.predictor import profiles_in
from bayeshiv.core.goodness import Finding, Verdict, judged, verdict_table
from bayeshiv.core.outputs import Axes, CurveDraws, PlotAxes, Row
from bayeshiv.core.parameters import Level, level_name, row_label
from bayeshiv.core.presentation import Presentation
from bayeshiv.core.study import Study
from bayeshiv.core.totals import TOTAL
from bayeshiv.errors import DataError, one_of
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.notes import Note, announce
from bayeshiv.numerics.domains import POSITIVE
from bayeshiv.numerics.rounding import bound_text
from bayeshiv.numerics.threads import one_blas_thread
from bayeshiv.plotting.forest import draw_forest
from bayeshiv.plotting.goodness import draw_verdict, pictured
from bayeshiv.plotting.style import COLOURS, axes_or_new, draw_curve, reword, unit_text
from bayeshiv.progress import counted, working
from bayeshiv.software import current_versions
from bayeshiv.units import Times

from .display import html_block
from .intervals import quantiles
from .saving import own_index, save

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = ["estimate", "se", "lower", "upper"]
ESTIMATORS = {"posterior": "Posterior", "mle": "MLE", "npmle": "Nonparametric"}


#: No part of the public interface, so notebooks do not offer them.
_FOR_THE_PACKAGE = {
    *(
        "additions",
        "checked_point",
        "conditional_point",
        "convergence",
        "curve_names",
        "from_runs",
        "from_trace",
        "has_densities",
        "heading",
        "inferred",
    ),
    *(
        "interval",
        "label",
        "log_densities",
        "log_likelihood",
        "maxima",
        "method_text",
        "of",
        "point",
        "power_scaling",
        "prior_lines",
        "verdicts",
    ),
    *(
        "prior_summary",
        "row",
        "row_draws",
        "rows",
        "runs",
        "saved",
        "slow_levels",
        "study",
        "value_draws",
        "values_of",
        "versions",
    ),
}


class Fittable(Protocol):
    """What a fit needs of its model."""

    presentation: ClassVar[Presentation]
    notes: tuple[Note, ...]
    study: Study

    def remade(self, data: pd.DataFrame | None = None, **arguments: Any) -> Self: ...

    def resampled(self, rng: np.random.Generator) -> pd.DataFrame: ...

    def run(self, settings: Settings) -> Fit: ...

    def mle(self) -> Fit: ...

    def plot_prior_predictive(
        self, ax: PlotAxes | None = None, *, check: int = 0, level: object = None
    ) -> PlotAxes: ...


class Fit(ABC):
    """A fitted model.

    A fit is its model, its notes and `results`: nested dicts, lists, numbers, text, arrays and DataFrames.
    All else is derived from those, so a subclass is saved and loaded with no code of its own.

    Attributes
    ----------
    notes
        What to know before quoting a result, the model's own notes first.
    """

    #: "posterior", "mle" or "npmle".
    kind: ClassVar[str]
    #: A subclass's name in saved files, which must never change.
    _saved_as: ClassVar[str]
    #: The kinds of note on a row that a contrast of it repeats.
    _doubts: ClassVar[tuple[str, ...]] = ("not_converged", "prior_driven")
    _classes: ClassVar[dict[str, type[Fit]]] = {}

    def __init_subclass__(cls) -> None:
        if "_saved_as" in vars(cls):
            Fit._classes[cls._saved_as] = cls

    def __init__(self, model: Fittable, results: Mapping[str, Any], notes: Iterable[Note] = ()) -> None:
        self.model, self.study = model, model.study
        self._results = dict(results)
        self.notes: list[Note] = [*model.notes, *notes]
        self.versions = current_versions()
        self.inferred = list(model.study.inferred)

    # What a subclass gives

    @abstractmethod
    def _summary(self, prob: float) -> pd.DataFrame:
        """Indexed by row label, with `COLUMNS` first."""

    @abstractmethod
    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        """Made by `curve_frame`. `at` is the user's own; `study.times` reads it."""

    @abstractmethod
    def method_text(self) -> str:
        """A few sentences for the report on how the estimates and intervals were found."""

    @property
    def curve_names(self) -> tuple[str, ...]:
        return self.study.curves

    @property
    def _plots(self) -> Mapping[str, Callable[..., None]]:
        own = {"forest": Fit._plot_forest} if self.study.by else {}
        return {
            **self.model.presentation.plots,
            **own,
            **({} if self._unchecked else {"goodness_of_fit": Fit._plot_check}),
        }

    @property
    def _tables(self) -> Mapping[str, Callable[..., pd.DataFrame]]:
        return self.model.presentation.tables

    def _plot_forest(
        self, ax: PlotAxes, quantity: str | None = None, apart: Fit | None = None, prob: float = 0.95
    ) -> None:
        """One quantity in each level of `by`, beside the same from the fit `apart`."""
        if not isinstance(apart, Fit | None):
            raise DataError(f"`apart` takes another fit, such as model.mle(), not {str(apart)[:60]!r}.")
        found: dict[str, list[Row]] = {}
        bounded = np.isfinite(self.summary(prob)[["estimate", "lower", "upper"]]).any(axis=1)
        for row in sorted(self.rows().values(), key=lambda row: not row.quantity.headline):
            if row.level in self.study.strata and row.name in bounded:
                found.setdefault(row_label(row.quantity.name, None, row.label), []).append(row)
        if not (found := {name: rows for name, rows in found.items() if any(bounded[row.name] for row in rows)}):
            raise DataError(f"This {self.label} fit has no row for a forest plot. Use the model's sample() or mle().")
        name = one_of("quantity", quantity or next(iter(found)), list(found))
        levels, shown = {row.name: row.level for row in found[name]}, found[name][0].quantity
        tables: dict[tuple[str, str], pd.DataFrame] = {}
        for fit in filter(None, (self, apart)):
            pooled = fit.kind == "posterior" and fit.study.pool is not None
            colour = COLOURS["prior" if tables and fit.kind == self.kind else fit.kind]
            table = fit.summary(prob).reindex(list(levels)).rename(levels)
            tables[f"{fit.label}, {'pooled' if pooled else 'apart'}", colour] = table
        unit = unit_text(shown.unit, self.study.clock)
        title = f"By {self.study.by}" + " (simulated data)" * self.study.simulated
        draw_forest(ax, tables, name + f" ({unit})" * bool(unit), title, log=shown.domain is POSITIVE)

    @property
    def _unchecked(self) -> str:
        """Why the model's assumptions are not checked in this fit, if they are not."""
        if self.kind == "npmle" or not hasattr(self, "point"):
            return "The checks are of one model's assumptions. Ask the fit from that model's sample() or mle()."
        if self.study is not self.model.study:
            return "The checks know nothing of an `effect` of your own. Use predictive() and ArviZ."
        stuck = self.kind == "mle" and any(note.kind == "not_converged" for note in self.notes)
        return "The fit did not converge." * stuck

    def _findings(self, level: Level) -> list[Finding]:
        own, found = self.model.presentation.findings, []
        if self._unchecked or own is None:
            return [Finding.none(self._unchecked or "This model has no checks.")]
        try:
            with np.errstate(all="ignore"):  # a statistic that is not finite counts as not made
                for finding in own(self, level):
                    found.append(finding)
        except Exception as error:  # the estimates stand, whatever becomes of a check
            found.append(Finding.none(f"The checks stopped here: {type(error).__name__}: {error}"))
        return found

    def verdicts(self) -> list[Verdict]:
        """They are quick and hold large arrays, so they are not kept."""
        return judged({level: self._findings(level) for level in self.study.strata})

    def _plot_check(self, ax: PlotAxes, check: str | None = None, level: object = None) -> None:
        """One of `goodness_of_fit`; by default the one that is most off."""
        own = [item for item in pictured(self.verdicts()) if level is None or item.level == self.study.level(level)]
        if not own:
            raise DataError("No check of this fit has a picture. goodness_of_fit() says why.")
        names = [item.finding.name for item in own]
        draw_verdict(ax, own[names.index(one_of("check", check or names[0], list(dict.fromkeys(names))))], self.study)

    @property
    def label(self) -> str:
        """The estimator's name in legends and tables."""
        return ESTIMATORS[self.kind]

    def rows(self) -> dict[str, Row]:
        """What the summary's rows mean, where they are the likelihood's own quantities."""
        return self.study.rows()

    # For users

    @property
    def unit(self) -> str | None:
        """The time unit, if one was stated."""
        return self.study.clock.unit

    @working("Summary")
    @one_blas_thread()
    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each quantity, with `estimate`, `se` and an interval; an open end is `inf`."""
        table = self._summary(probability("prob", prob)).rename_axis("quantity").copy()
        table.attrs = self.study.about.copy()
        return table

    @working("Curve")
    @one_blas_thread()
    def curve(self, name: str, at: Times | None = None, *, prob: float = 0.95, **options: Any) -> pd.DataFrame:
        """A curve with pointwise intervals: `at`, `estimate`, `lower`, `upper`, and a column for each grouping.

        With a DataFrame as `covariates`, there is a curve for each of its rows, named in the column `row`.
        """
        name, prob = self.study.offered("curve", name, self.curve_names), probability("prob", prob)
        if not isinstance(options.get("covariates"), pd.DataFrame):
            return self._curve(name, at, prob, **options)
        if self.study.by == "row":
            raise DataError("The column `row` names each profile, so `by` cannot have that name. Rename it.")
        profiles = counted(profiles_in(self.study, options.pop("covariates")).items(), "row")
        frames = {row: self._curve(name, at, prob, covariates=own, **options) for row, own in profiles}
        joined = pd.concat([frame.assign(row=row) for row, frame in frames.items()], ignore_index=True)
        joined.attrs = next(iter(frames.values())).attrs | {"row": "row"}
        return joined

    @working("Contrast")
    def contrast(self, a: str, b: str, kind: str = "difference", prob: float = 0.95) -> pd.Series:
        """The difference a − b of two rows of the summary, or with ``kind="ratio"`` a / b.

        It has `estimate`, `lower` and `upper`. A posterior adds the `probability` that a > b. An MLE gives the
        profile interval, and the `p_value` of the likelihood-ratio test that a = b. An empirical-Bayes fit builds both
        from the two rows' own intervals and their correlation.
        """
        first, second = contrasted_rows(self.rows(), a, b, kind)
        numbers = self._contrast(first, second, kind == "ratio", probability("prob", prob))
        announce([note for note in self.notes if note.kind in self._doubts and {a, b} & set(note.quantities)])
        found = pd.Series(numbers, name=f"{a} {'/' if kind == 'ratio' else '−'} {b}", dtype=float)
        found.attrs = self.study.about.copy()
        return found

    def _contrast(self, a: Row, b: Row, ratio: bool, prob: float) -> dict[str, float]:
        raise DataError(f"This {self.label} fit gives no contrasts. Use the model's sample().")

    @working("Checking the fit")
    def goodness_of_fit(self) -> pd.DataFrame:
        """The checks of the model's own assumptions, one in each row. ``plot("goodness_of_fit")`` draws them.

        `p_adjusted` is `p_value` times the number of checks, and `size` says how far off the model is, as a share.
        The `verdict` is "passed", "too small to matter", "poor fit" or "not made"; `detail` explains the last two.
        """
        return verdict_table(self.verdicts(), self.study)

    @working("Table")
    def table(self, name: str, **options: Any) -> pd.DataFrame:
        """One of the model's own tables. The manual's "Curves, tables and plots" lists them, as does a wrong name."""
        tables = self._tables
        check_options_of(tables[one_of("table", name, list(tables))], options)
        return tables[name](self, **options)

    @working("Plot")
    def plot(self, name: str | None = None, ax: PlotAxes | None = None, **options: Any) -> PlotAxes:
        """Draw a curve, by default the model's main one, and return the matplotlib axes.

        `level` keeps one level of `by`, in the estimator's own colour, so that several fits can share the axes.
        """
        own = self._plots
        name = self.study.offered("plot", name or self.curve_names[0], [*self.curve_names, *own])
        if name in own:
            ax = axes_or_new(ax)
            own[name](self, ax, **options)
            return reword(ax, self.study.words)
        level = options.pop("level", None)
        frame = self.curve(name, **options)
        if level is not None:
            levels = frame[frame.attrs["by"]] if frame.attrs["by"] else pd.Series(dtype=str)
            frame = frame[levels == one_of("level", level_name(level, list(levels)), list(levels.unique()))]
        return reword(draw_curve(axes_or_new(ax), frame, self), self.study.words)

    def cdf_draws(self, at: Times, draws: int = 200, seed: int | None = None, **options: Any) -> np.ndarray:
        """Draws of the delay's distribution function, shape (draws, len(at)), to use as an incubation."""
        raise DataError(f"This {self.label} fit cannot serve as a delay distribution. Use sample() or mle().")

    @working("Saving")
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fit, with its data, to one netCDF file that `bayeshiv.load` and ArviZ open."""
        return save(self, self._groups_to_save(), path)

    def _groups_to_save(self) -> xr.DataTree | None:
        return None

    def saved(self) -> dict[str, object]:
        """All that a file must hold to give this fit again."""
        study = self.study
        return {
            "model": study.name,
            "data": study.data,
            "ids": own_index(study.ids),
            "arguments": study.arguments,
            "revision": study.revision,
            "estimator": self._saved_as,
            "results": self._results,
            "notes": self.notes,
            "inferred": self.inferred,
            "versions": self.versions,
        }

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _FOR_THE_PACKAGE]

    def heading(self) -> str:
        return f"{self.label} fit of {self.study.name}{' to simulated data' * self.study.simulated}"

    def _shown(self) -> pd.DataFrame:
        """The summary, with a bound in place of any estimate that the data do not pin down."""
        table = self.summary()
        bounds = [self.kind != "posterior" and bound_text(row) for _, row in table.iterrows()]
        if not any(bounds):
            return table
        return table.assign(estimate=[bound or value for bound, value in zip(bounds, table["estimate"], strict=True)])

    def __repr__(self) -> str:
        table = self._shown().to_string(float_format="{:.4g}".format)
        return "\n".join([self.heading(), table, *(f"[{note.kind}] {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return html_block(self.heading(), self._shown(), self.notes)


def contrasted_rows(rows: Mapping[str, Row], a: str, b: str, kind: str) -> tuple[Row, Row]:
    first, second = (rows[one_of("quantity", name, list(rows))] for name in (a, b))
    if a == b:
        raise DataError(f"A contrast needs two different rows, not {a} twice.")
    if one_of("kind of contrast", kind, ["difference", "ratio"]) == "ratio":
        for row in (first, second):
            if row.quantity.domain.lower < 0:
                raise DataError(f'{row.name} can be negative, so a ratio means little. Use kind="difference".')
    return first, second


def curve_frame(
    study: Study,
    axes: Axes,
    pieces: Iterable[tuple[Level, str | None, np.ndarray, np.ndarray, np.ndarray, np.ndarray]],
    shades: Mapping[Level, float | None] | None = None,
) -> pd.DataFrame:
    """The table that `curve` returns, from (level, group, at, estimate, lower, upper) for each line.

    `shades` gives each level its own `axes.shade_from`.
    """
    columns = ["at", "estimate", "lower", "upper"]
    by = study.level_column([*columns, axes.group])
    frames = []
    for level, group, at, *numbers in pieces:
        labels = {name: label for name, label in ((by, level), (axes.group, group)) if name is not None}
        shown = study.clock.show(at) if axes.calendar else at
        frames.append(pd.DataFrame(dict(zip(columns, [shown, *numbers], strict=True)) | labels))
    frame = pd.concat(frames, ignore_index=True)
    if shades and study.added:
        shaded = [start for start in map(shades.get, study.added) if start is not None]
        shades = {**shades, TOTAL: min(shaded, default=None)}
    as_text = axes.calendar and study.clock.dated
    starts = {
        level or "": study.clock.text(start) if as_text else float(start)
        for level, start in (shades or {None: axes.shade_from}).items()
        if start is not None
    }
    frame.attrs = {**study.about, **vars(axes), "shade_from": starts, "by": by}
    return frame


def drawn_curve_frame(study: Study, found: Iterable[CurveDraws], prob: float) -> pd.DataFrame:
    """The same from draws: their medians and equal-tailed intervals."""
    pieces, shades = [], {}
    for level, curve, times, draws in found:
        shades[level], (middle, lower, upper) = curve.axes.shade_from, quantiles(draws, prob)
        pieces += [(level, group, times, middle[at], lower[at], upper[at]) for at, group in enumerate(curve.lines)]
    return curve_frame(study, curve.axes, pieces, shades)
