"""The Bayesian fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import probability, settled_seed
from bayeshiv.components.predictor import profiles_in
from bayeshiv.core.layout import Layout
from bayeshiv.core.likelihood import in_batches, select
from bayeshiv.core.outputs import CurveDraws, Quantity, Row, RowDraws
from bayeshiv.core.parameters import Level, Values, for_level, row_label, row_listing
from bayeshiv.core.totals import TOTAL, added_up
from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.accuracy import mesh_notes
from bayeshiv.mcmc.diagnostics import PowerScaling, convergence, convergence_notes, longer_needed, rests_on_prior
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run
from bayeshiv.notes import Note
from bayeshiv.plotting.sensitivity import draw_sensitivity
from bayeshiv.progress import working
from bayeshiv.units import Times

from .fit import COLUMNS, Fittable, drawn_curve_frame
from .intervals import contrast_of_draws, describe_draws
from .parametric import ParametricFit
from .sensitivity import refit_table, sensitivity_table

if TYPE_CHECKING:
    import xarray as xr

#: ArviZ's groups of draws, and the part of a run that each holds.
_DRAWN: dict[str, Literal["values", "prior"]] = {"posterior": "values", "prior": "prior"}
_DIAGNOSTICS = ["r_hat", "ess_bulk", "ess_tail"]


class Posterior(ParametricFit):
    """Draws from the posterior. `summary` gives medians and equal-tailed intervals."""

    kind = "posterior"
    _saved_as = "posterior"
    #: Says so if the posterior has parts that the model's MLE lacks.
    additions: ClassVar[Note | None] = None

    @classmethod
    def from_runs(cls, model: Fittable, runs: Mapping[Level, Run], settings: Settings, **more: Any) -> Self:
        """From what `run_chains` gave for each stratum, with its notes."""
        fit = cls(model, {"strata": dict(runs), "settings": settings.recorded, **more})
        fit.notes += [*fit._convergence_notes(), *fit._prior_notes()]
        fit.notes += [note for level, run in runs.items() for note in mesh_notes(run.get("mesh_error", 0.0), level)]
        fit.notes += fit._own_notes()
        return fit

    def _own_notes(self) -> list[Note]:
        """What only this model's posterior has to say."""
        return []

    @property
    def seed(self) -> int | None:
        """The seed that reproduces these draws."""
        return int(self._results["settings"]["seed"])

    @cached_property
    @working("Gathering the draws")
    def idata(self) -> xr.DataTree:
        """The draws as an `xarray.DataTree` for ArviZ, with the log-likelihood of each subject."""
        import xarray as xr

        groups = self._groups(self._layout())
        return xr.DataTree.from_dict({name: group for name, group in groups.items() if group.data_vars})

    @working("Gathering the draws")
    def draws(self, name: str, at: Times | None = None, **options: Any) -> xr.DataArray:
        """The draws of a quantity such as "median", of one row of the summary, or of a curve at the times `at`.

        The dimensions are chain and draw, then `by`, then a quantity's elements or a curve's groups and `at`.
        A name that is both a quantity and a curve is the curve if `at` is given.
        """
        from .draws import of_curves, of_row, of_rows, over_rows

        if isinstance(options.get("covariates"), pd.DataFrame):
            profiles = profiles_in(self.study, options.pop("covariates"))
            return over_rows({row: self.draws(name, at, covariates=own, **options) for row, own in profiles.items()})
        rows = self.row_draws()
        own = [pair for pair in rows.values() if pair[0].quantity.name == name]
        if name in self.curve_names and not (own and at is None and not options):
            if at is None:  # each level has times of its own, and the longest serve all
                _, curve, times = max(self._curves(name, None, options), key=lambda found: found[2][-1])
                at = self.study.clock.show(times) if curve.axes.calendar else times
            shape = next(iter(rows.values()))[1].shape
            return of_curves(self._layout(), name, shape, list(self._curve_draws(name, at, options)))
        others = {} if own or name in rows else self._variables()
        quantities = [row.quantity.name for row, _ in rows.values()]
        known = dict.fromkeys([*quantities, *self.curve_names, *others, *rows])
        self.study.offered("quantity or curve", name, list(known))
        if at is not None or options:
            raise DataError(f"{name} is no curve, so it takes neither `at` nor options.")
        if own:
            return of_rows(self._layout(), name, own)
        return of_row(name, rows[name][1]) if name in rows else others[name]

    @working("Simulating studies")
    def predictive(self, seed: int | None = None) -> xr.DataTree:
        """`idata` with a `posterior_predictive` group: `observed` in a new study of this design, for each draw."""
        from .arviz_data import predictive_group

        study, tree = self.study, self.idata.copy()
        if not len(study.subjects):
            raise DataError("This model has no data, so there is no study to repeat. Use `simulate`.")
        values = [self.values_of(level) for level in study.strata]
        draws = tree["posterior"].sizes["chain"] * tree["posterior"].sizes["draw"]
        within_limit("stored values", draws * study.subjects.outcomes().size, "Lower `draws`.")
        group = predictive_group(self._layout(), values, np.random.default_rng(settled_seed(seed)))
        tree["posterior_predictive"] = group.assign_coords({dim: tree["posterior"][dim] for dim in ("chain", "draw")})
        return tree

    @property
    def runs(self) -> dict[Level, Run]:
        return self._results["strata"]

    @property
    def _common(self) -> Run | None:
        """The run of what the levels have in common, if they ran together."""
        return next(iter(self.runs.values())).get("common")

    def _groups_to_save(self) -> xr.DataTree:
        return self.idata

    def _layout(self) -> Layout:
        return Layout(self.study)

    def _variables(self) -> dict[str, xr.DataArray]:
        """The parameters, whether or not they are rows."""
        from .arviz_data import parameter_group

        layout, runs = self._layout(), self.runs
        found = parameter_group(layout, [run["values"] | self.values_of(level) for level, run in runs.items()])
        return {name.removeprefix(layout.prefix): item.rename(name) for name, item in found.items()}

    def _derived_groups(self, layout: Layout) -> dict[str, xr.Dataset]:
        """What follows from the model and its parameters' draws, whatever their priors were."""
        import xarray as xr

        from .arviz_data import data_groups, parameter_group, quantity_group

        runs, groups = self.runs, {}
        for group, key in (pair for pair in _DRAWN.items() if self._has_prior or pair[0] == "posterior"):
            values = [run[key] | self.values_of(level, key == "prior") for level, run in runs.items()]
            rows = quantity_group(layout, self.row_draws(key == "prior"), parameter_group(layout, values))
            groups[group] = xr.Dataset(rows)
        return groups | data_groups(layout, [self.values_of(level) for level in runs])

    def _groups(self, layout: Layout) -> dict[str, xr.Dataset]:
        import xarray as xr

        from .arviz_data import common_group, parameter_group, prior_variable_group, statistics_group

        runs, groups = self.runs.values(), self._derived_groups(layout)
        for group, key in _DRAWN.items():
            groups[group] = groups[group].assign(prior_variable_group(layout, [run[key] for run in runs]))
        groups["log_prior"] = xr.Dataset(parameter_group(layout, [run["log_prior"] for run in runs]))
        if self._common is not None:
            for group, key in _DRAWN.items():
                groups[group] = groups[group].assign(common_group(layout, self._common[key], False))
            groups["log_prior"] = groups["log_prior"].assign(common_group(layout, self._common["log_prior"], True))
        return groups | {"sample_stats": xr.Dataset(statistics_group(layout, [run["stats"] for run in runs]))}

    @working("Sensitivity")
    def sensitivity(
        self, priors: object = None, *, prob: float = 0.95, executor: Executor | None = None
    ) -> pd.DataFrame:
        """How much each summary row rests on the prior. ``plot("sensitivity")`` draws it.

        The columns `prior` and `likelihood` say how far the row moves when that density is raised to a power near 1
        (Kallioinen et al., 2024). `priors` maps names to other sets of priors; each is refitted, and adds columns.
        """
        refits = None if priors is None else self._refits(priors, probability("prob", prob), executor)
        table = sensitivity_table(self.power_scaling, self.notes)
        return table if refits is None else table.join(refits)

    def _refits(self, priors: object, prob: float, executor: Executor | None) -> pd.DataFrame:
        return refit_table(self, Settings(**self._results["settings"], progress=False), priors, prob, executor)

    @property
    def _has_prior(self) -> bool:
        return "prior" in next(iter(self.runs.values()))

    @property
    def has_densities(self) -> bool:
        return True

    def prior_lines(self) -> dict[str, str]:
        return self.model.presentation.priors(self.study)

    @property
    def _plots(self) -> Mapping[str, Callable[..., None]]:
        return {**super()._plots, "sensitivity": lambda fit, ax: draw_sensitivity(ax, fit.power_scaling)}

    def values_of(self, level: Level, prior: bool = False) -> Values:
        """Working values, shape (chain, draw, size)."""
        sampled = self.runs[level]["prior" if prior else "values"]
        return self.study.strata[level].working_values(sampled)

    def point(self, level: Level) -> Values:
        return {name: np.median(value, axis=(0, 1)) for name, value in self.values_of(level).items()}

    def value_draws(self, level: Level, count: int, rng: np.random.Generator, prior: bool = False) -> Values:
        values = self.values_of(level, prior)
        shape = next(iter(values.values())).shape[:2]
        chosen = rng.choice(shape[0] * shape[1], count, replace=count > shape[0] * shape[1])
        return select(values, np.unravel_index(chosen, shape))

    def _evaluate(self, level: Level, quantities: list[Quantity], prior: bool = False) -> RowDraws:
        values, found = self.values_of(level, prior), {}
        for quantity in quantities:
            draws = in_batches(quantity, values, 2000)
            found.update({row.name: (row, draws[..., row.place]) for row in quantity.rows(level)})
        return found

    def _compute_row_draws(self, prior: bool) -> RowDraws:
        parts = (self._evaluate(level, item.quantities(), prior) for level, item in self.study.strata.items())
        found = {name: pair for part in parts for name, pair in part.items()}
        if self._common is not None and self.study.hierarchy is not None:
            common = self._common["prior" if prior else "values"]
            found |= {row.name: (row, row(common)) for row in self.study.hierarchy.rows()}
        if self.study.added:
            values, rows = {level: self.values_of(level, prior) for level in self.study.added}, self.study.added_rows
            found |= {name: (row, line(values)[..., 0]) for name, (row, line) in rows.items() if name not in found}
        return found

    def row_draws(self, prior: bool = False) -> RowDraws:
        """Each summary row with its (chain, draw) values, from the posterior or the prior."""
        cache = self.__dict__.setdefault("_row_cache", {})
        if prior not in cache:
            cache[prior] = self._compute_row_draws(prior)
        return cache[prior]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_row_cache", "idata")}

    def rows(self) -> dict[str, Row]:
        return {name: row for name, (row, _) in self.row_draws().items()}

    def interval(self, level: Level, quantity: Quantity, prob: float) -> pd.DataFrame:
        return _describe(self._evaluate(level, [quantity]), prob)

    def _contrast(self, a: Row, b: Row, ratio: bool, prob: float) -> dict[str, float]:
        return contrast_of_draws(self.row_draws()[a.name][1], self.row_draws()[b.name][1], ratio, prob)

    def _summary(self, prob: float) -> pd.DataFrame:
        return _describe(self.row_draws(), prob).join(self.convergence)

    def prior_summary(self, prob: float) -> pd.DataFrame:
        return _describe(self.row_draws(prior=True), prob)

    def _curve_draws(self, name: str, at: Times | None, options: dict[str, Any]) -> Iterator[CurveDraws]:
        """For each level and any total."""
        parts, weights = [], []
        for level, curve, times in self._curves(name, at, options):
            values = self.values_of(level)
            cells = len(times) * len(curve.lines)
            within_limit("stored values", cells * self.runs[level]["loglik"].size, "Give fewer `at`.")
            draws = np.concatenate(in_batches(partial(curve, at=times), values, 20 * cells))
            yield CurveDraws(level, curve, times, draws)
            if curve.adds_up and level in self.study.added:
                parts.append(draws)
                if curve.weight:
                    weights.append(np.concatenate(in_batches(partial(curve.weight, at=times), values, 20 * cells)))
        if parts:
            yield CurveDraws(TOTAL, curve, times, added_up(parts, weights))

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        return drawn_curve_frame(self.study, self._curve_draws(name, at, options), prob)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        rows = {name: convergence(draws) for name, (_, draws) in self.row_draws().items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=_DIAGNOSTICS)

    def slow_levels(self) -> tuple[int, list[Level]]:
        """How many times as long chains should run for enough effective draws, and the levels that need that."""
        draws, table = self._results["settings"]["chains"] * self._results["settings"]["draws"], self.convergence
        if self.study.hierarchy is None:
            rows = {level: [name for name, row in self.rows().items() if row.level == level] for level in self.runs}
            times = {level: longer_needed(table.loc[own], draws) for level, own in rows.items()}
            if slow := [level for level in times if times[level] > 1]:
                return max(times.values()), slow
        # The levels ran together, or only their total falls short.
        return (longer := longer_needed(table, draws)), list(self.runs) * (longer > 1)

    def _convergence_notes(self) -> list[Note]:
        notes, together = [], self._common is not None
        for levels in [list(self.runs)] if together else [[level] for level in self.runs]:
            rows = [name for name, row in self.rows().items() if together or row.level in levels]
            others = {
                name: convergence(self.runs[level]["values"][parameter.name][..., place])
                for level in levels
                for parameter in self.study.plans[level].parameters
                for place, label in enumerate(parameter.labels or [None])
                if (name := row_label(parameter.name, level, label)) not in rows
            }
            table = pd.DataFrame.from_dict(self.convergence.loc[rows].to_dict("index") | others, orient="index")
            divergences = int(self.runs[levels[0]]["stats"]["diverging"].sum())
            notes += convergence_notes(table, divergences, rows, None if together else levels[0])
        return notes

    def log_likelihood(self, level: Level) -> np.ndarray:
        """Of each draw, for the strata that ran together with this one."""
        return self.runs[next(iter(self.runs)) if self._common else level]["loglik"]

    def log_densities(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and log-likelihood of each draw: of one stratum, or of all where a row rests on all."""
        strata = self.runs
        runs = [strata[level]] if level in strata and not self._common else list(strata.values())
        zero, stated = np.zeros_like(runs[0]["loglik"]), filter(None, [*runs, self._common])
        prior = sum((term.sum(axis=-1) for run in stated for term in run["log_prior"].values()), zero)
        return prior, sum((run["loglik"] for run in runs), zero)

    @cached_property
    def power_scaling(self) -> pd.DataFrame:
        levels = {row.level for row in self.rows().values()}
        scalings = {level: [PowerScaling(item) for item in self.log_densities(level)] for level in levels}
        rows = {
            name: [scaling.sensitivity(draws, row.quantity.domain) for scaling in scalings[row.level]]
            for name, (row, draws) in self.row_draws().items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "likelihood"])
        return table.assign(prior_driven=rests_on_prior(table["prior"], table["likelihood"]))

    def _prior_notes(self) -> list[Note]:
        driven = tuple(self.power_scaling.index[self.power_scaling["prior_driven"]])
        message = (
            f"The prior shapes the posterior of {row_listing(driven)}: other reasonable priors would give other "
            "answers. State the prior when you quote them, and set `priors` from outside knowledge if you have it."
        )
        return [Note("prior_driven", message, driven, lists_rows=True)] if driven else []

    def method_text(self) -> str:
        settings = self._results["settings"]
        text = (
            "The posterior was sampled with the No-U-Turn sampler (nutpie): {chains} chains of {draws:,} draws after "
            "{tune:,} tuning steps, at a target acceptance of {target_accept:g}. Its estimates are medians, with "
            "equal-tailed credible intervals."
        ).format(**settings)
        highest = max(np.nan_to_num(np.max(run["stats"].get("target_accept", 0))) for run in self.runs.values())
        if (longer := settings.get("longer", 1)) > 1:
            text += f" Chains that mixed slowly were run again for {longer} times as long, and thinned."
        for level in (level for level, run in self.runs.items() if run.get("metropolis")):
            text += (
                f" Its chains stalled{for_level(level)}, so independence Metropolis chains took over, with a "
                "mixture of t distributions fitted to the posterior as their proposal."
            )
        text += (self.study.pool is not None) * (
            " The groups are pooled: each draws its parameters from normal distributions on their log, logit or "
            "plain scales, whose centres and standard deviations are estimated. The chains were thinned."
        )
        again = f" A run with divergent transitions was made again, at {highest:g} and with twice the tuning."
        return text + again * bool(highest > settings["target_accept"] and settings.get("retry"))


def _describe(rows: RowDraws, prob: float) -> pd.DataFrame:
    numbers = {name: describe_draws(draws, prob) for name, (_, draws) in rows.items()}
    return pd.DataFrame.from_dict(numbers, orient="index", columns=COLUMNS)
