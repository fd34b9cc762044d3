"""The Bayesian fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ..arguments import probability
from ..limits import within_limit
from ..notes import Note
from ..progress import working
from .diagnostics import PowerScaling, convergence, convergence_notes, rests_on_prior
from .fit import COLUMNS, curve_frame
from .likelihood import in_batches, select
from .outputs import Curve, Quantity, Row
from .parameters import Level, Values, for_level, row_label, row_listing
from .parametric import ParametricFit
from .sampling import Settings, working_values

if TYPE_CHECKING:
    from .model import Model

RowDraws = dict[str, tuple[Row, np.ndarray]]
_DIAGNOSTICS = ["r_hat", "ess_bulk", "ess_tail"]


def quantiles(draws: np.ndarray, prob: float) -> np.ndarray:
    """The median and an equal-tailed interval over the first axis. Draws may be infinite."""
    ordered = np.sort(draws, axis=0)
    places = np.array([0.5, (1 - prob) / 2, (1 + prob) / 2]) * (len(ordered) - 1)
    below, above = ordered[np.floor(places).astype(int)], ordered[np.ceil(places).astype(int)]
    share = (places % 1).reshape(3, *[1] * (draws.ndim - 1))
    with np.errstate(invalid="ignore"):  # inf − inf, where the neighbour itself is the answer
        return np.where(np.isinf(below), below, np.where(np.isinf(above), above, below + share * (above - below)))


def describe_draws(draws: np.ndarray, prob: float) -> list[float]:
    """`COLUMNS` for one quantity."""
    median, lower, upper = quantiles(draws.ravel(), prob)
    size = np.abs(draws).max()
    return [median, size * np.std(draws / size, ddof=1) if 0 < size < np.inf else size, lower, upper]


class Posterior(ParametricFit):
    """Draws from the posterior. `summary` gives medians and equal-tailed intervals."""

    kind = "posterior"
    _saved_as = "posterior"

    @classmethod
    def _from_runs(cls, model: Model, runs: Mapping[Level, dict[str, Any]], settings: Settings, **more: Any) -> Self:
        """From what `run_chains` gave for each stratum, with its notes."""
        fit = cls(model, {"strata": dict(runs), "settings": settings.recorded, **more})
        fit.notes += [*fit._convergence_notes(), *fit._prior_notes()]
        return fit

    @property
    def seed(self) -> int:
        """The seed that reproduces these draws."""
        return int(self._results["settings"]["seed"])

    @cached_property
    def idata(self) -> Any:
        """The draws as an `xarray.DataTree` for ArviZ, with the log-likelihood of each subject."""
        from .arviz_data import to_tree

        return to_tree(self)

    @working("Sensitivity")
    def sensitivity(self, priors: Any = None, *, prob: float = 0.95, executor: Any = None) -> pd.DataFrame:
        """How much each summary row rests on the prior. ``plot("sensitivity")`` draws it.

        The columns `prior` and `likelihood` say how far the row moves when that density is raised to a power near 1
        (Kallioinen et al., 2024). `priors` maps names to other sets of priors; each is refitted, and adds columns.
        """
        from .sensitivity import refit_table, sensitivity_table

        table = sensitivity_table(self)
        return table if priors is None else table.join(refit_table(self, priors, probability("prob", prob), executor))

    @property
    def _plots(self) -> Mapping[str, Callable[..., None]]:
        from .sensitivity import draw_sensitivity

        return {**super()._plots, "sensitivity": lambda fit, ax: draw_sensitivity(ax, fit._sensitivity)}

    def _values(self, level: Level, prior: bool = False) -> Values:
        """Working values, shape (chain, draw, size)."""
        sampled = self._results["strata"][level]["prior" if prior else "values"]
        return working_values(self.model._strata[level], sampled)

    def _point(self, level: Level) -> Values:
        return {name: np.median(value, axis=(0, 1)) for name, value in self._values(level).items()}

    def _draws(self, level: Level, count: int, rng: np.random.Generator, prior: bool = False) -> Values:
        values = self._values(level, prior)
        shape = next(iter(values.values())).shape[:2]
        chosen = rng.choice(shape[0] * shape[1], count, replace=count > shape[0] * shape[1])
        return select(values, np.unravel_index(chosen, shape))

    def _evaluate(self, level: Level, quantities: list[Quantity], prior: bool = False) -> RowDraws:
        values, found = self._values(level, prior), {}
        for quantity in quantities:
            draws = in_batches(quantity, values, 2000)
            found.update({row.name: (row, draws[..., row.place]) for row in quantity.rows(level)})
        return found

    def _compute_row_draws(self, prior: bool) -> RowDraws:
        parts = (self._evaluate(level, item.quantities(), prior) for level, item in self.model._strata.items())
        return {name: pair for part in parts for name, pair in part.items()}

    def _row_draws(self, prior: bool = False) -> RowDraws:
        """Each summary row with its (chain, draw) values, from the posterior or the prior."""
        cache = self.__dict__.setdefault("_row_cache", {})
        if prior not in cache:
            cache[prior] = self._compute_row_draws(prior)
        return cache[prior]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_row_cache", "idata")}

    def _rows(self) -> dict[str, Row]:
        return {name: row for name, (row, _) in self._row_draws().items()}

    def _interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        return _describe(self._evaluate(level, [quantity]), prob)

    def _summary(self, prob: float) -> pd.DataFrame:
        return _describe(self._row_draws(), prob).join(self._convergence)

    def _prior_summary(self, prob: float) -> pd.DataFrame:
        return _describe(self._row_draws(prior=True), prob)

    def _curve_draws(self, name: str, at: Any, options: dict[str, Any]) -> Iterator[tuple[Level, Curve, Any, Any]]:
        """For each level: the curve, its times, and draws of shape (draws, groups, times)."""
        for level, curve, times in self._curves(name, at, options):
            values = self._values(level)
            cells = len(times) * len(curve.groups or [0])
            within_limit("stored values", cells * self._results["strata"][level]["loglik"].size, "Give fewer `at`.")
            draws = in_batches(partial(curve, at=times), values, 20 * cells)
            yield level, curve, times, draws.reshape(-1, *draws.shape[2:])

    def _curve(self, name: str, at: Any, prob: float, **options: Any) -> pd.DataFrame:
        pieces: list[Any] = []
        shades = {}
        for level, curve, times, draws in self._curve_draws(name, at, options):
            shades[level] = curve.axes.shade_from
            bands = quantiles(draws, prob)
            groups: Any = curve.groups or [None]
            pieces += [(level, group, times, *bands[:, place]) for place, group in enumerate(groups)]
        return curve_frame(self.model, curve.axes, pieces, shades)

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        rows = {name: convergence(draws) for name, (_, draws) in self._row_draws().items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=_DIAGNOSTICS)

    def _convergence_notes(self) -> list[Note]:
        notes = []
        for level, run in self._results["strata"].items():
            rows = [name for name, row in self._rows().items() if row.level == level]
            others = {
                name: convergence(run["values"][parameter.name][..., place])
                for parameter in self.model._plans[level].parameters
                for place, label in enumerate(parameter.labels or [None])
                if (name := row_label(parameter.name, level, label)) not in rows
            }
            table = pd.DataFrame.from_dict(self._convergence.loc[rows].to_dict("index") | others, orient="index")
            where = for_level(level)
            notes += convergence_notes(table, int(run["stats"]["diverging"].sum()), rows, where)
        return notes

    def _log_densities(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and log-likelihood of each draw: of one stratum, or of all for a row that sums them."""
        strata = self._results["strata"]
        runs = [strata[level]] if level in strata else list(strata.values())
        zero = np.zeros_like(runs[0]["loglik"])
        prior = sum((term.sum(axis=-1) for run in runs for term in run["log_prior"].values()), zero)
        return prior, sum((run["loglik"] for run in runs), zero)

    @cached_property
    def _sensitivity(self) -> pd.DataFrame:
        levels = {row.level for row in self._rows().values()}
        scalings = {level: [PowerScaling(item) for item in self._log_densities(level)] for level in levels}
        rows = {
            name: [scaling.sensitivity(draws, row.quantity.domain) for scaling in scalings[row.level]]
            for name, (row, draws) in self._row_draws().items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "likelihood"])
        return table.assign(prior_driven=rests_on_prior(table["prior"], table["likelihood"]))

    def _prior_notes(self) -> list[Note]:
        driven = tuple(self._sensitivity.index[self._sensitivity["prior_driven"]])
        message = (
            f"The prior shapes the posterior of {row_listing(driven)}: other reasonable priors would give other "
            "answers. State the prior when you quote them, and set `priors` from outside knowledge if you have it."
        )
        return [Note("prior_driven", message, driven)] if driven else []

    def _method(self) -> str:
        settings = self._results["settings"]
        text = (
            "The posterior was sampled with the No-U-Turn sampler (nutpie): {chains} chains of {draws:,} draws after "
            "{tune:,} tuning steps, at a target acceptance of {target_accept:g}. Its estimates are medians, with "
            "equal-tailed credible intervals."
        ).format(**settings)
        highest = max(np.max(run["stats"].get("target_accept", 0)) for run in self._results["strata"].values())
        again = f" A run with divergent transitions was made again, at {highest:g} and with twice the tuning."
        return text + again * bool(highest > settings["target_accept"] and settings.get("retry"))


def _describe(rows: RowDraws, prob: float) -> pd.DataFrame:
    numbers = {name: describe_draws(draws, prob) for name, (_, draws) in rows.items()}
    return pd.DataFrame.from_dict(numbers, orient="index", columns=COLUMNS)
