"""What every model offers."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self
from zlib import crc32

import numpy as np
import pandas as pd

from bayeshiv.arguments import flag, settled_seed, whole_number
from bayeshiv.components.group_effects import with_group_effects
from bayeshiv.core.goodness import misfit_notes
from bayeshiv.core.hierarchy import split_priors
from bayeshiv.core.layout import Layout
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.outputs import PlotAxes
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.presentation import Presentation
from bayeshiv.core.prior_plan import plan_priors
from bayeshiv.core.priors import Prior, as_prior
from bayeshiv.core.study import Study
from bayeshiv.core.totals import with_totals
from bayeshiv.core.words import TERMS, Terms, Words
from bayeshiv.errors import DataError, plural
from bayeshiv.files import Table
from bayeshiv.files.table import READING, REFERENCES
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run
from bayeshiv.mcmc.sampling import checked_settings, prior_values, run_strata
from bayeshiv.mle.surface import IMPOSSIBLE
from bayeshiv.notes import Note, announce
from bayeshiv.plotting.predictive import chosen_check, draw_check, replicated
from bayeshiv.plotting.style import axes_or_new, reword
from bayeshiv.progress import working
from bayeshiv.results.display import html_block
from bayeshiv.results.extended import ExtendedPosterior
from bayeshiv.results.fit import Fit
from bayeshiv.results.posterior import Posterior
from bayeshiv.units import Clock

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayeshiv.mcmc.parts import Parts

#: No part of the public interface, so notebooks do not offer them.
_FOR_THE_PACKAGE = {"presentation", "remade", "resampled", "restored", "run", "simulated", "spec_arguments", "study"}
#: A longer run is made unasked only if it holds fewer values than this.
_MOST_STORED = 20_000_000


class Model[L: Likelihood, S](ABC):
    """A study's data, likelihood and priors. It is checked when made, and immutable."""

    presentation: ClassVar[Presentation]
    #: These four go into the study, which says what they mean.
    _generative: ClassVar[str]
    _assumptions: ClassVar[tuple[str, ...]] = ()
    _revision = 0
    _terms: ClassVar[Terms] = TERMS
    _posterior_type: ClassVar[type[Posterior]] = Posterior
    _extended_type: ClassVar[type[ExtendedPosterior]] = ExtendedPosterior

    notes: tuple[Note, ...]
    study: Study[L, S]

    def _settle(
        self,
        table: Table | None,
        arguments: Mapping[str, Any],
        strata: Mapping[Level, L],
        setup: S,
        curves: tuple[str, ...],
        notes: Iterable[Note] = (),
        *,
        clock: Clock | None = None,
        outcome: str = "the records",
        record: str = "subject",
        subject: str | None = None,
        added: tuple[Level, ...] = (),
        needs: Mapping[str, str] | None = None,
    ) -> None:
        """The last step of `__init__`. ``type(self)(self.data, **arguments)`` must give the same model.

        `subject` is the column that names subjects, where they have several rows.
        """
        if table is not None:
            table.finish()
        if not strata:
            raise DataError("No rows are left to fit. Check the model's arguments against the data.")
        strata = with_group_effects(strata, table, arguments, subject)
        given = arguments.get("priors")
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"`priors` must map parameter names to priors, not {given!r}.")
        priors = {str(name): as_prior(str(name), prior) for name, prior in (given or {}).items()}
        Words.of(arguments.get("labels"))
        pool, apart = _pooling(arguments, len(strata), priors)
        clock = clock or (Clock() if table is None else table.clock)
        own = {name: _private_copy(value) for name, value in arguments.items() if name not in (*READING, "priors")}
        study = Study(
            next(kind.__name__ for kind in type(self).__mro__ if kind.__module__.startswith("bayeshiv.")),
            self._generative,
            dict(strata),
            plan_priors(strata, apart),
            setup,
            apart,
            own | {"priors": dict(priors), "unit": clock.unit},
            tuple(name for name in curves if name not in (needs or {})),
            clock,
            needs=needs or {},
            by=arguments.get("by"),
            pool=pool,
            added=added,
            outcome=outcome,
            record=record,
            assumptions=self._assumptions,
            revision=self._revision,
            terms=self._terms,
        )
        if table is not None:
            data = table.kept()
            if len(table.incomplete):  # models that leave out other rows must not be ranked
                which = f"{plural(len(table.incomplete), 'incomplete row')} (checksum {crc32(table.incomplete):x})"
                study = replace(study, outcome=f"{outcome} less {which}")
            study = replace(
                study, data=data, ids=data[subject] if subject else table.ids, inferred=tuple(table.inferred)
            )
            study = replace(study, about=dict(table.about), references=dict(table.references))
        if study.hierarchy is not None:
            study.hierarchy.check(study.plans)
        borrowed = [
            Note("assumption", f"`{name}` is a fit to simulated data, so these results describe no real population.")
            for name, value in own.items()
            if _rests_on_simulation(value)
        ]
        self.study, self.notes = study, (*(() if table is None else table.notes), *notes, *borrowed)
        self.__dict__["_settled"] = True
        announce(self.notes)

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _FOR_THE_PACKAGE]

    def __setattr__(self, name: str, value: object) -> None:
        if self.__dict__.get("_settled"):
            raise AttributeError("A model is immutable. Make a new one with other arguments.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    # What a model defines

    @abstractmethod
    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        """A table with this model's columns, at each stratum's unbatched working values."""

    @abstractmethod
    def mle(self, *, executor: Executor | None = None) -> Fit:
        """The frequentist fit. An `executor` runs the levels of `by` side by side."""

    @abstractmethod
    def npmle(self, *arguments: Any, **options: Any) -> Fit:
        """The nonparametric estimate."""

    def resampled(self, rng: np.random.Generator) -> pd.DataFrame:
        """A bootstrap table: subjects drawn with replacement within each stratum. Here a row is a subject."""
        data, weight = self.data, self.study.arguments.get("weight")
        parts = []
        for _, part in data.groupby(self.study.by, observed=True) if self.study.by else [(None, data)]:
            counts = part[weight].to_numpy() if weight else np.ones(len(part))
            drawn = rng.multinomial(int(counts.sum()), counts / counts.sum()) if counts.any() else counts
            parts.append(
                part.assign(**{weight: drawn}) if weight else part.iloc[np.arange(len(part)).repeat(drawn.astype(int))]
            )
        return pd.concat(parts, ignore_index=True)

    @classmethod
    def spec_arguments(cls, arguments: dict[str, Any], folder: Path) -> dict[str, Any]:
        """The class's arguments from a spec's, where TOML cannot write them as Python does."""
        return arguments

    # For users

    @property
    def data(self) -> Any:
        """A copy of the columns that the model uses, as it read them."""
        return None if self.study.data is None else self.study.data.copy()

    @property
    def unit(self) -> str | None:
        """The time unit, if one was stated."""
        return self.study.clock.unit

    @property
    def coords(self) -> dict[str, list[object]]:
        """The labels of `by` and of each parameter's elements, for ``pm.Model(coords=model.coords)``."""
        return Layout(self.study).user_coords()

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The generative `pm.Model`: what `attach` builds in an empty one."""
        from bayeshiv.mcmc.attaching import pymc_model

        built = pymc_model(self.study)
        self.__dict__["_variables"] = set(built.named_vars)
        return built

    def attach(
        self, values: Mapping[str, object] | None = None, *, effect: object = None, name: str | None = None
    ) -> Parts:
        """Add this model to the `pm.Model` in context, and return its quantities and curves as tensors.

        Parameters
        ----------
        values
            Numbers or PyMC variables in place of priors, keyed as `priors` is. One value serves every level of `by`;
            otherwise the first axis follows `coords`.
        effect
            One value for each row of `data`, which is added to the covariates' linear predictor.
        name
            A prefix for the variables' names, so that several models can share one `pm.Model`.
        """
        from bayeshiv.mcmc.attaching import attach

        return attach(self.study, values, effect, name)

    def sample(
        self,
        draws: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        *,
        tune: int | None = None,
        target_accept: float | None = None,
        progress: bool = True,
        executor: Executor | None = None,
        pymc_model: pm.Model | None = None,
        name: str | None = None,
    ) -> Posterior:
        """Sample the posterior by NUTS. The same seed gives the same draws.

        `draws` is 1,000 a chain, or 800 for a large nowcast. `tune` and `target_accept` default to values that suit the
        model. Unless `target_accept` is given, a run that diverges or mixes slowly is made again.
        Chains run on the local cores; an `executor` runs the levels of `by` side by side, and gives the same draws.

        `pymc_model` is a model of your own, to which this one was attached under `name`. It is sampled as a whole.
        """
        given: dict[str, object] = {
            "draws": draws,
            "chains": chains,
            "seed": seed,
            "tune": tune,
            "target_accept": target_accept,
        }
        given |= {"progress": progress, "executor": executor}
        if pymc_model is not None:
            return self._announced(self._sample_within(pymc_model, name, given))
        if name is not None:
            raise DataError("`name` picks this model out of a `pymc_model`. Give that too, or leave `name` out.")
        settings = checked_settings(self.study, **given)
        with working("Sampling", shown=settings.progress):
            fit = self.run(settings)
        if "pymc_model" in vars(self) and set(self.pymc_model.named_vars) != vars(self)["_variables"]:
            message = "What you added to `pymc_model` is not in this posterior. Give that model as `pymc_model=`."
            fit.notes.append(Note("left_out", message))
        return self._announced(fit)

    def posterior(self, idata: xr.DataTree, name: str | None = None) -> Posterior:
        """The posterior in any sampler's trace of a PyMC model, to which this model was attached under `name`."""
        return self._announced(self._extended_type.from_trace(self, idata, name))

    def _sample_within(self, pymc_model: pm.Model, name: str | None, given: Mapping[str, Any]) -> Posterior:
        from bayeshiv.mcmc.any_model import sample_model

        # What the user added may be harder to explore than the model's own parameters.
        own = {**self.study.first.sampler, **self.study.first.unbent_sampler}
        defaults = {**own, "tune": 1000, "target_accept": max(own.get("target_accept", 0), 0.9)}
        settings = Settings.checked(defaults, 0, **given)
        with working("Sampling", shown=settings.progress):
            trace, more = sample_model(self.study, pymc_model, name, settings)
            return self._extended_type.from_trace(self, trace, name, **more)

    def run(self, settings: Settings) -> Posterior:
        """Chains that mixed slowly are run again, for longer."""
        fit = self._run(settings, {})
        longer, slow = fit.slow_levels()
        stored = longer * sum(value.size for level in slow for value in fit.runs[level]["values"].values())
        if not (settings.retry and slow and stored < _MOST_STORED):
            return fit
        return self._run(replace(settings, longer=longer), {at: run for at, run in fit.runs.items() if at not in slow})

    def _run(self, settings: Settings, kept: Mapping[Level, Run]) -> Posterior:
        return self._posterior_type.from_runs(self, run_strata(self.study, settings, 1, kept), settings)

    @working("Prior predictive check")
    def plot_prior_predictive(
        self, ax: PlotAxes | None = None, *, check: int = 0, level: object = None, draws: int = 200, seed: int = 0
    ) -> PlotAxes:
        """Draw what data the priors expect, beside the real data, and return the matplotlib axes.

        `check` numbers the model's summaries of the data from 0; `level` is one level of `by`.
        """
        level, rng = self.study.level(level), np.random.default_rng(seed)
        chosen, values = (
            chosen_check(self.study, level, check),
            prior_values(self.study, whole_number("draws", draws, least=2), rng),
        )
        ax = axes_or_new(ax)
        draw_check(ax, self.study, level, chosen, replicated(chosen, values[level], rng), "prior")
        return reword(ax, self.study.words)

    def loglik(self, values: Mapping[str, Any]) -> float:
        """The log-likelihood at parameter values, which are keyed like the rows of a summary."""
        total = sum(
            float(self.study.strata[level].loglik(item)) for level, item in self.study.read_values(values).items()
        )
        return -np.inf if total < IMPOSSIBLE else total

    def simulate(self, values: Mapping[str, Any], seed: int | None = None) -> pd.DataFrame:
        """A new table under this study's design, at parameter values keyed like the rows of a summary."""
        return self.simulated(self.study.read_values(values), np.random.default_rng(settled_seed(seed)))

    # For fits and checks

    def remade(self, data: pd.DataFrame | None = None, **arguments: Any) -> Self:
        """The same model with other data or arguments, and with its rows still for the same covariate profile."""
        if data is not None:
            data = data.copy(deep=False)
            data.attrs[REFERENCES] = self.study.references
        return self._changed(data, **arguments)

    @classmethod
    def restored(
        cls, data: pd.DataFrame | None, arguments: Mapping[str, Any], revision: int, ids: pd.Index | None
    ) -> Self:
        """A saved fit's model. Its results belong to the periods and likelihood that the model had at that revision."""
        model = object.__new__(cls)
        model._revision = revision
        cls.__init__(model, data, **arguments)  # type: ignore[call-arg]
        vars(model)["study"] = model.study if ids is None else replace(model.study, ids=ids)
        return model

    def simulated(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        whole = {level: self.study.strata[level].completed(own, rng) for level, own in values.items()}
        frame = self._simulate(whole, rng)
        frame.attrs = {"simulated": True, "source": f"Simulated from a {type(self).__name__} model."}
        frame.attrs |= {"unit": self.unit} if self.unit else {}
        return frame

    def _announced[F: Fit](self, fit: F) -> F:
        """Warn of a fit's own notes; the model's were issued when it was made."""
        if self.study.pool is not None and fit.kind != "posterior":
            message = f"`pool` acts on the posterior only. This fit takes each level of {self.study.by!r} by itself."
            fit.notes.append(Note("not_pooled", message))
        if self.study.added:
            fit.notes = with_totals(fit.notes, self.study.added_rows)
        fit.notes += misfit_notes(fit.verdicts(), self.study.clock)
        announce(fit.notes[len(self.notes) :])
        return fit

    def _changed(self, data: object = None, **arguments: Any) -> Self:
        """The same model with other data or arguments."""
        return type(self)(self.data if data is None else data, **{**self.study.arguments, **arguments})  # type: ignore[call-arg]

    def _heading(self) -> str:
        return f"{type(self).__name__}{' on simulated data' * self.study.simulated}"

    def __repr__(self) -> str:
        lines = [
            self._heading(),
            *(f"  {label}: {text}" for label, text in self.presentation.lines(self.study).items()),
            "  Priors:",
        ]
        lines += [f"    {name} ~ {text}" for name, text in self.presentation.priors(self.study).items()]
        lines += [f"  Read: {sentence}" for sentence in self.study.inferred]
        return "\n".join([*lines, *(f"  [{note.kind}] {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        lines = self.presentation.lines(self.study) | {
            f"Prior on {name}": text for name, text in self.presentation.priors(self.study).items()
        }
        return html_block(self._heading(), pd.Series(lines).to_frame(), self.notes, header=False)


def _pooling(
    arguments: Mapping[str, Any], levels: int, priors: dict[str, Prior]
) -> tuple[dict[str, Prior] | None, dict[str, Prior]]:
    """The priors on how much the levels differ, or None without `pool`; and the other priors."""
    if not flag("pool", arguments.get("pool", False)):
        return None, priors
    if arguments.get("by") is None:
        raise DataError("`pool` joins the levels of `by`. Give `by` too, or leave `pool` out.")
    if levels < 2:
        raise DataError(f"Column {arguments['by']!r} has only one level to fit, so there is nothing to `pool`.")
    return split_priors(priors)


def _private_copy[T](value: T) -> T:
    return value if isinstance(value, Fit) else copy.deepcopy(value)


def _rests_on_simulation(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_rests_on_simulation, value.values()))
    return isinstance(value, Fit) and value.study.simulated
