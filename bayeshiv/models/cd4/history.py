"""The natural history: how untreated people pass through the CD4 stages, and how well that is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.models.backcalculation.mappings import keyed
from bayeshiv.models.backcalculation.stages import ECDC, ECDC_SURVIVAL, Stages, read_stages
from bayeshiv.results.parametric import ParametricFit
from bayeshiv.units import Clock, conversion

STAGES = 4
#: How often a year someone with AIDS is diagnosed, as in the ECDC HIV Modelling Tool.
_LATE_RATE = 12.0
#: Between the logs of two mean stays: a population that passes one stage quickly tends to pass the others so.
_CORRELATION = 0.5
_DRAWS = 2000
#: Past this standard deviation of its log, a cohort has told next to nothing about a stay.
_MOST_SD = 1.0


@dataclass(frozen=True, eq=False)
class History:
    """Times are in the model's unit, of which `year` make a year.

    The log of the mean stays is normal about that of `stages.mean_stay`, with the covariance ``root @ root.T``.
    """

    stages: Stages
    root: np.ndarray
    year: float

    @property
    def uncertain(self) -> bool:
        return bool(self.root.any())

    @property
    def sds(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)

    @property
    def constants(self) -> np.ndarray:
        """The kernel's `history`."""
        primary = self.stages.primary
        with_aids = np.array([_LATE_RATE, 1 / ECDC_SURVIVAL.mean()]) / self.year
        return np.array([1 / (primary or self.year), float(not primary), *self.stages.entry, *with_aids])

    def settled(self, rates: np.ndarray) -> np.ndarray:
        """The undiagnosed in each state, after one infection per unit of time and these rates for ever."""
        stays, states, moving = self.stages.mean_stay, [self.stages.primary], 0.0
        for entry, stay, rate in zip(self.stages.entry, stays, rates, strict=True):
            states.append((entry + moving) / (rate + 1 / stay))
            moving = states[-1] / stay
        return np.array([*states, moving / self.constants[-2:].sum()])

    def time_to_diagnosis(self, rates: np.ndarray, stays: np.ndarray) -> np.ndarray:
        """The mean among those who are diagnosed alive, if `rates` lasted. Both have the stages on their last axis."""
        late, death = self.constants[-2:]
        # From a stage on: the chance of a diagnosis, and the time to it multiplied by that chance.
        chance, time, chances, times = late / (late + death), late / (late + death) ** 2, 0.0, 0.0
        for stage in reversed(range(STAGES)):
            onward = 1 / stays[..., stage]
            leaving = onward + rates[..., stage]
            chance = (rates[..., stage] + onward * chance) / leaving
            time = (chance + onward * time) / leaving
            chances, times = chances + self.stages.entry[stage] * chance, times + self.stages.entry[stage] * time
        return self.stages.primary + np.asarray(times / chances)

    def __str__(self) -> str:
        doubt = listing(dict.fromkeys(f"{sd:.2g}" for sd in self.sds))
        known = (
            f"the standard deviation of the log of each mean stay is {doubt}" if self.uncertain else "taken as known"
        )
        return f"{self.stages.description}; {known}"


def read_history(given: object, progression_sd: float, clock: Clock) -> History:
    """From the argument `incubation`."""
    year = conversion("years", clock.units)
    if isinstance(given, ParametricFit) or (isinstance(given, Mapping) and "fit" in given):
        return _from_fit(given if isinstance(given, Mapping) else {"fit": given}, clock, year)
    if isinstance(given, str):
        one_of("published model in `incubation`:", given, ["cd4"])
        stages = ECDC
    elif isinstance(given, Mapping):
        stages = read_stages("incubation", given)
    else:
        raise DataError(
            '`incubation` must be "cd4", your own stages such as {"mean_stay": [6, 3, 3.5, 2]}, or the sample() or '
            f"mle() of a StagedMarkov model; not {str(given)[:60]!r}."
        )
    if len(stages) != STAGES:
        raise DataError(f"`incubation` needs a mean stay for each of the {STAGES} CD4 strata, not {len(stages)}.")
    stages = stages.rescaled(conversion(stages.unit or clock.units, clock.units))
    if min(stages.mean_stay.min(), stages.primary or year) < year / 365:
        raise DataError("`incubation` has a mean stay of under a day. Check its `unit`.")
    return History(stages, progression_sd * _root(_CORRELATION + (1 - _CORRELATION) * np.eye(STAGES)), year)


def _from_fit(given: Mapping[str, Any], clock: Clock, year: float) -> History:
    """The stays are the cohort's. Who enters which stage, a cohort of visits does not tell."""
    given = keyed("incubation", given, ["fit"], ["level", "states", "covariates", "entry", "primary"])
    fit = given["fit"]
    if not isinstance(fit, ParametricFit) or fit.study.name != "StagedMarkov":
        raise DataError("A fit in `incubation` must come from sample() or mle() of a StagedMarkov model.")
    if not fit.unit:
        raise DataError("The fit in `incubation` states no time unit. Give its model `unit`.")
    scheme = fit.study.setup.scheme
    if not scheme.homogeneous:
        raise DataError("The fit in `incubation` has rates that change with time. Fit it with constant rates.")
    moves = _moves(scheme.graph, given["states"])
    rates = scheme.setting(given["covariates"]).over(lambda process: process.scale_rates()[:, moves])
    draws = rates(fit.value_draws(fit.study.level(given["level"]), _DRAWS, np.random.default_rng(0)))
    logs = np.log(conversion(fit.unit, clock.units) / np.clip(draws, 1e-100, 1e100))
    if np.any(vague := ~(logs.std(axis=0) < _MOST_SD)):
        raise DataError(
            f"The fit in `incubation` leaves the rate {listing(scheme.graph.labels[at] for at in moves[vague])} all "
            "but unknown. Use its sample(), with priors from outside knowledge."
        )
    entry = ECDC.entry if given["entry"] is None else given["entry"]
    primary = ECDC.primary * year if given["primary"] is None else given["primary"]
    stages = read_stages("incubation", {"mean_stay": np.exp(logs.mean(axis=0)), "entry": entry, "primary": primary})
    text = f"mean stays of {listing(f'{stay:.3g}' for stay in stages.mean_stay)} {clock.units} ({fit.heading()})"
    return History(replace(stages, description=text), _root(np.cov(logs.T)), year)


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric one, so that each element of `progression` belongs mostly to one stage."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 1e-12)) @ axes.T


def _moves(graph: Any, states: Any) -> np.ndarray:
    """The transitions that lead through the four stages to AIDS. The only others out of them may be deaths."""
    if states is not None and not isinstance(states, list | tuple):
        raise DataError(f"`incubation.states` must list the four CD4 states and AIDS, not {states!r}.")
    chain = [graph.index("incubation.states", state) for state in states or graph.states[: STAGES + 1]]
    pairs = list(zip(graph.source.tolist(), graph.target.tolist(), strict=True))
    wanted = list(pairwise(chain))
    others = [pair for pair in pairs if pair[0] in chain[:-1] and pair[1] in chain and pair not in wanted]
    if len(chain) != STAGES + 1 or others or not set(wanted) <= set(pairs):
        raise DataError(
            "The fit in `incubation` must lead through four CD4 states to AIDS, one step at a time and never back, "
            f"but its transitions are {listing(graph.labels)}. If those states are not its first five, name them: "
            '{"fit": fit, "states": [2, 3, 4, 5, 6]}.'
        )
    return np.array([pairs.index(pair) for pair in wanted])
