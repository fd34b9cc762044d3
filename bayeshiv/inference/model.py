"""What every model offers, and the hooks through which it reaches fits, files and the report."""

from __future__ import annotations

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..arguments import settled_seed, whole_number
from ..errors import DataError
from ..files import Table
from ..files.table import REFERENCES
from ..notes import Note, announce
from ..priors import Prior, as_prior
from ..progress import working
from ..units import Clock
from .extended import ExtendedPosterior
from .fit import Fit
from .layout import Layout
from .likelihood import Likelihood
from .mle import MLE
from .nuts import Settings
from .outputs import Exhibit
from .parallel import checked_executor
from .parameters import Given, Level, Values
from .posterior import Posterior
from .prior_plan import describe_priors, plan_priors
from .sampling import run_strata
from .study import Study
from .surface import IMPOSSIBLE
from .times import read_times

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from .parts import Parts

#: Arguments that only say how to read the file; the cleaned data no longer need them.
READING = ("date_format", "decimal", "sheet")


class Model(ABC):
    """A study's data, likelihood and priors. It is checked when made, and immutable."""

    #: The curves of the parametric fits; the first is the default plot.
    _curve_names: tuple[str, ...]
    #: Those that the report shows.
    _report_curves: tuple[str, ...]
    #: ``fit.table(name, **options)`` calls ``_tables[name](fit, **options)``.
    _tables: ClassVar[Mapping[str, Callable[..., pd.DataFrame]]] = {}
    #: ``fit.plot(name, ax, **options)`` calls ``_plots[name](fit, ax, **options)``.
    _plots: ClassVar[Mapping[str, Callable[..., None]]] = {}
    #: Beside `by` and `priors`, the arguments that change what is assumed, and not which observations the likelihood
    #: is of. Models that differ in no others can be ranked.
    _assumptions: ClassVar[tuple[str, ...]] = ()
    #: What one term of the log-likelihood is.
    _record: ClassVar[str] = "subject"
    _posterior_type: ClassVar[type[Posterior]] = Posterior
    _extended_type: ClassVar[type[ExtendedPosterior]] = ExtendedPosterior
    #: The module whose `generate` writes the PyMC model.
    _generative: ClassVar[str]
    _mle_type: ClassVar[type[MLE]] = MLE

    notes: tuple[Note, ...]
    study: Study
    _arguments: dict[str, Any]
    _priors: dict[str, Prior]
    _by: str | None
    _clock: Clock
    _data: pd.DataFrame | None
    _inferred: tuple[str, ...]
    _about: dict[str, Any]

    def _settle(
        self,
        table: Table | None,
        arguments: Mapping[str, Any],
        strata: Mapping[Level, Likelihood],
        notes: Iterable[Note] = (),
        clock: Clock | None = None,
    ) -> None:
        """The last step of `__init__`. ``type(self)(self.data, **arguments)`` must give the same model."""
        if table is not None:
            table.finish()
        if not strata:
            raise DataError("No rows are left to fit. Check the model's arguments against the data.")
        given = arguments.get("priors")
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"`priors` must map parameter names to priors, not {given!r}.")
        self._priors = {str(name): as_prior(str(name), prior) for name, prior in (given or {}).items()}
        self._strata = dict(strata)
        self._plans = plan_priors(self._strata, self._priors)
        self._clock = clock or (Clock() if table is None else table.clock)
        own = {name: _private_copy(value) for name, value in arguments.items() if name not in (*READING, "priors")}
        self._arguments = own | {"priors": dict(self._priors), "unit": self._clock.unit}
        self._by = arguments.get("by")
        self._data = None if table is None else table.kept()
        self._inferred = () if table is None else tuple(table.inferred)
        self._references = {} if table is None else dict(table.references)
        self._about = {} if table is None else dict(table.about)
        borrowed = [
            Note("assumption", f"`{name}` is a fit to simulated data, so these results describe no real population.")
            for name, value in own.items()
            if _rests_on_simulation(value)
        ]
        self.study = Study(
            self._generative,
            self._strata,
            self._plans,
            self._priors,
            self._curve_names,
            self._clock,
            self._by,
            self._data,
            None if table is None else self._ids(table),
            self._about,
            self._references,
        )
        self.notes = (*(() if table is None else table.notes), *notes, *borrowed)
        self.__dict__["_settled"] = True
        announce(self.notes)

    def __setattr__(self, name: str, value: Any) -> None:
        if self.__dict__.get("_settled"):
            raise AttributeError("A model is immutable. Make a new one with other arguments.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    # What a model defines

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """The data as understood and the likelihood, as short lines under labels such as "Data"."""

    @abstractmethod
    def _methods(self) -> str:
        """The model in a paragraph fit for a paper, with its source."""

    @abstractmethod
    def _data_summary(self) -> pd.DataFrame:
        """A small table that describes the data, with a row for each stratum."""

    @abstractmethod
    def _simulate(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        """A table with this model's columns, at each stratum's unbatched working values."""

    @abstractmethod
    def npmle(self, *arguments: Any, **options: Any) -> Fit:
        """The nonparametric estimate."""

    def _exhibits(self, fits: Mapping[str, Fit]) -> list[Exhibit]:
        """The model's own sections of the report, given the fits by kind; any kind may be absent."""
        return []

    def _ids(self, table: Table) -> pd.Index | pd.Series:
        """The user's name for the subject of each row."""
        return table.ids

    def _resample(self, rng: np.random.Generator) -> pd.DataFrame:
        """A bootstrap table: subjects drawn with replacement within each stratum. Here a row is a subject."""
        data, weight = self.data, self._arguments.get("weight")
        parts = []
        for _, part in data.groupby(self._by, observed=True) if self._by else [(None, data)]:
            counts = part[weight].to_numpy() if weight else np.ones(len(part))
            drawn = rng.multinomial(int(counts.sum()), counts / counts.sum()) if counts.any() else counts
            parts.append(
                part.assign(**{weight: drawn}) if weight else part.iloc[np.arange(len(part)).repeat(drawn.astype(int))]
            )
        return pd.concat(parts, ignore_index=True)

    @classmethod
    def _from_spec(cls, arguments: dict[str, Any], folder: Path) -> dict[str, Any]:
        """The class's arguments from a spec's, where TOML cannot write them as Python does."""
        return arguments

    # For users

    @property
    def data(self) -> Any:
        """A copy of the columns that the model uses, as it read them."""
        return None if self._data is None else self._data.copy()

    @property
    def unit(self) -> str | None:
        """The time unit, if one was stated."""
        return self._clock.unit

    @property
    def coords(self) -> dict[str, list[object]]:
        """The labels of `by` and of each parameter's elements, for ``pm.Model(coords=model.coords)``."""
        return Layout(self.study).user_coords()

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The generative `pm.Model`: what `attach` builds in an empty one."""
        from .attaching import pymc_model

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
        from .attaching import attach

        return attach(self.study, values, effect, name)

    def sample(
        self,
        draws: int = 1000,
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

        `tune` and `target_accept` default to values that suit the model. Unless `target_accept` is given, a run with
        divergent transitions is made once more, with smaller steps. Chains run on the local cores; an `executor` runs
        the levels of `by` side by side, and gives the same draws.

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
        settings = self._settings(**given)
        with working("Sampling", shown=settings.progress):
            fit = self._sample(settings)
        if "pymc_model" in vars(self) and set(self.pymc_model.named_vars) != vars(self)["_variables"]:
            message = "What you added to `pymc_model` is not in this posterior. Give that model as `pymc_model=`."
            fit.notes.append(Note("left_out", message))
        return self._announced(fit)

    def posterior(self, idata: xr.DataTree, name: str | None = None) -> Posterior:
        """The posterior in any sampler's trace of a PyMC model, to which this model was attached under `name`."""
        return self._announced(self._extended_type.from_trace(self, idata, name))

    def _sample_within(self, pymc_model: pm.Model, name: str | None, given: Mapping[str, Any]) -> Posterior:
        from .any_model import sample_model

        # What the user added may be harder to explore than the model's own parameters.
        own = self.study.first.sampler
        defaults = {**own, "tune": 1000, "target_accept": max(own.get("target_accept", 0), 0.9)}
        settings = Settings.checked(defaults, 0, **given)
        with working("Sampling", shown=settings.progress):
            trace, more = sample_model(self.study, pymc_model, name, settings)
            return self._extended_type.from_trace(self, trace, name, **more)

    def _settings(self, **given: Any) -> Settings:
        size = sum(parameter.size for plan in self._plans.values() for parameter in plan.parameters)
        return Settings.checked(self.study.first.sampler, size, **given)

    def _sample(self, settings: Settings) -> Posterior:
        return self._posterior_type._from_runs(self, run_strata(self.study, settings), settings)

    @working("Maximising the likelihood")
    def mle(self, *, executor: Executor | None = None) -> Any:
        """Maximise the likelihood, with no prior. An `executor` runs the levels of `by` side by side."""
        return self._announced(self._mle_type._fit(self, checked_executor(executor)))

    @working("Prior predictive check")
    def plot_prior_predictive(
        self, ax: Any = None, *, check: int = 0, level: Any = None, draws: int = 200, seed: int = 0
    ) -> Any:
        """Draw what data the priors expect, beside the real data, and return the matplotlib axes.

        `check` numbers the model's summaries of the data from 0; `level` is one level of `by`.
        """
        from .plots import axes_or_new
        from .predictive import chosen_check, draw_check, replicated

        level, rng = self._level(level), np.random.default_rng(seed)
        chosen, values = (
            chosen_check(self.study, level, check),
            self._prior_values(whole_number("draws", draws, least=2), rng),
        )
        ax = axes_or_new(ax)
        draw_check(ax, self.study, level, chosen, replicated(chosen, values[level], rng), "prior")
        return ax

    def loglik(self, values: Mapping[str, Any]) -> float:
        """The log-likelihood at parameter values, which are keyed like the rows of a summary."""
        total = sum(float(self._strata[level].loglik(item)) for level, item in self._read_values(values).items())
        return -np.inf if total < IMPOSSIBLE else total

    def simulate(self, values: Mapping[str, Any], seed: int | None = None) -> pd.DataFrame:
        """A new table under this study's design, at parameter values keyed like the rows of a summary."""
        return self._simulated_table(self._read_values(values), np.random.default_rng(settled_seed(seed)))

    # Shared

    def _simulated_table(self, values: Mapping[Level, Values], rng: np.random.Generator) -> pd.DataFrame:
        frame = self._simulate(values, rng)
        frame.attrs = {"simulated": True, "source": f"Simulated from a {type(self).__name__} model."}
        frame.attrs |= {"unit": self.unit} if self.unit else {}
        return frame

    def _read_values(self, values: Mapping[str, Any]) -> dict[Level, Values]:
        given, found = Given(values), {}
        for given.level, likelihood in self._strata.items():
            found[given.level] = likelihood.read(given)
        given.finish([row.name for level, item in self._strata.items() for row in item.rows(level)])
        return found

    def _announced[F: Fit](self, fit: F) -> F:
        """Warn of a fit's own notes; the model's were issued when it was made."""
        announce(fit.notes[len(self.notes) :])
        return fit

    def _changed(self, data: Any = None, **arguments: Any) -> Self:
        """The same model with other data or arguments."""
        return type(self)(self.data if data is None else data, **(self._arguments | arguments))  # type: ignore[call-arg]

    def _on_new_data(self, data: pd.DataFrame, **arguments: Any) -> Self:
        """The same model on resampled or simulated data, with its rows still for the same covariate profile."""
        data = data.copy(deep=False)
        data.attrs[REFERENCES] = self._references
        return self._changed(data, **arguments)

    def _prior_values(self, count: int, rng: np.random.Generator) -> dict[Level, Values]:
        """Working values drawn from the prior, shape (count, size)."""
        from .prior_math import draw_prior

        return {
            level: item.working_values(draw_prior(self._plans[level], item.arrays, count, rng))
            for level, item in self._strata.items()
        }

    def _level(self, level: Any) -> Level:
        return self.study.level(level)

    def _level_column(self, taken: Iterable[str | None]) -> str | None:
        return self.study.level_column(taken)

    @property
    def _fingerprint(self) -> str:
        """Equal for the same class, data and arguments."""
        from .saving import digest

        return digest([type(self).__name__, self._data, self._references, self._arguments])

    def _times(self, at: Any, calendar: bool, limit: bool = True) -> np.ndarray:
        return read_times(self.study.clock, at, calendar, limit)

    @property
    def _outcome(self) -> str:
        """What the likelihood is the probability of. Models are ranked only against others with the same."""
        return "the records"

    @property
    def _simulated(self) -> bool:
        return bool(self._about.get("simulated"))

    @cached_property
    def _data_hash(self) -> str:
        """SHA-256 of the cleaned columns as CSV."""
        text = "" if self._data is None else self._data.to_csv(index=False, lineterminator="\n")
        return hashlib.sha256(text.encode()).hexdigest()

    def _lines(self) -> dict[str, str]:
        source = {"Source": self._about["source"]} if "source" in self._about else {}
        return source | self._describe() | {"Time unit": self.unit or "not stated (give `unit` to label results)"}

    def _prior_lines(self) -> dict[str, str]:
        return describe_priors(self._plans)

    def _heading(self) -> str:
        return f"{type(self).__name__}{' on simulated data' * self._simulated}"

    def __repr__(self) -> str:
        lines = [self._heading(), *(f"  {label}: {text}" for label, text in self._lines().items()), "  Priors:"]
        lines += [f"    {name} ~ {text}" for name, text in self._prior_lines().items()]
        lines += [f"  Read: {sentence}" for sentence in self._inferred]
        return "\n".join([*lines, *(f"  [{note.kind}] {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        from .display import html_block

        lines = self._lines() | {f"Prior on {name}": text for name, text in self._prior_lines().items()}
        return html_block(self._heading(), pd.Series(lines).to_frame(), self.notes, header=False)


def _private_copy(value: Any) -> Any:
    return value if isinstance(value, Fit) else copy.deepcopy(value)


def _rests_on_simulation(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_rests_on_simulation, value.values()))
    return isinstance(value, Fit) and value.model._simulated
