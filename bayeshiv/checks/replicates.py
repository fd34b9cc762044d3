"""One replicate of a calibration: simulate a study, fit it, and hold the fit against the truth."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.core.hierarchy import row_name, split_priors
from bayeshiv.core.likelihood import select
from bayeshiv.core.parameters import Level, Values, row_label
from bayeshiv.core.prior_plan import plan_priors
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.sampling import prior_draws
from bayeshiv.models.base import Model
from bayeshiv.notes import quietly
from bayeshiv.progress import working
from bayeshiv.results.fit import Fit
from bayeshiv.results.intervals import quantiles
from bayeshiv.results.mle import MLE
from bayeshiv.results.posterior import Posterior

#: A rank is taken among this many draws, evenly spaced so that they are close to independent.
RANK_DRAWS = 99
PROBS = (0.5, 0.95)
LOGLIK = "log_likelihood"
_MOST_R_HAT, _LEAST_ESS = 1.05, 100


def _stated_priors(model: Model) -> dict[str, Prior]:
    """Some default priors depend on the table's time span; a fit must use the ones that its truth came from."""
    priors = {
        row_label(slot.name, level, slot.label): slot.prior
        for level, plan in model.study.plans.items()
        for slot in plan.slots
    }
    between = model.study.hierarchy.slots if model.study.hierarchy else []
    return priors | split_priors({row_name(slot): slot.prior for slot in between})[0]


def _simulated_model(model: Model, values: Mapping[Level, Values], rng: np.random.Generator, **changes: Any) -> Model:
    with np.errstate(over="ignore", divide="ignore"):
        table = model.simulated(values, rng)
    if len(table) > max(20 * len(model.data), 5000):
        raise DataError("The simulated table is over 20 times the size of the real one. Tighten the priors.")
    again = model.remade(table, **changes)
    if list(again.study.strata) != list(model.study.strata):
        raise DataError(f"A level of {model.study.by!r} has no rows in the simulated table.")
    return again


def true_values(model: Model, values: Mapping[Level, Values]) -> dict[str, float]:
    """The parameters and headline quantities."""
    truth = {}
    for level, likelihood in model.study.strata.items():
        parameters = (*likelihood.parameters, *model.study.plans[level].parameters)
        names = {name for parameter in parameters for name in (parameter.name, parameter.alias)}
        for row in likelihood.rows(level):
            if (row.quantity.headline and not row.quantity.adds_records) or row.quantity.name in names:
                # A fixed truth gives no value for a parameter that only a prior has, such as a walk's scale.
                with contextlib.suppress(KeyError):
                    truth[row.name] = float(row(values[level]))
    return truth


def _drawn_truth(model: Model, rng: np.random.Generator) -> tuple[dict[Level, Values], dict[str, float]]:
    """Each level's values from the priors, and the rows that pooled levels have in common.

    What a posterior holds at an estimate is drawn too: this table's estimate is no prior that a new study's fit has.
    """
    study = model.study
    if study.first.held:
        stated = {slot.key: slot.prior for plan in study.plans.values() for slot in plan.slots if slot.key}
        study = replace(study, plans=plan_priors(study.strata, stated, named=study.first.held))
    common, drawn = prior_draws(study, 1, rng)
    rows = model.study.hierarchy.rows() if model.study.hierarchy else []
    values = {level: select(item, 0) for level, item in drawn.items()}
    return values, {row.name: float(row(select(common, 0))) for row in rows}


def _converged(fit: Posterior, names: list[str]) -> bool:
    """A looser test than a final analysis needs, since a replicate has fewer draws and gives only a rank."""
    table = fit.convergence.loc[names]
    diverged = any(run["stats"]["diverging"].any() for run in fit.runs.values())
    return not (diverged or (table["r_hat"] > _MOST_R_HAT).any() or (table["ess_bulk"] < _LEAST_ESS).any())


def _rank(draws: np.ndarray, truth: float, rng: np.random.Generator) -> int:
    thinned = draws.ravel()[np.linspace(0, draws.size - 1, RANK_DRAWS).astype(int)]
    tied = np.isclose(thinned, truth, rtol=1e-12, atol=0)
    return int(np.sum((thinned < truth) & ~tied) + rng.integers(tied.sum() + 1))


def _scored(truth: float, estimate: float, intervals: Sequence[Iterable[float]]) -> list[float]:
    return [float(estimate), *(float(lower <= truth <= upper) for lower, upper in intervals)]


def _posterior_scores(fit: Posterior, truth: Mapping[str, float]) -> dict[str, list[float]]:
    found = {name: [quantiles(fit.row_draws()[name][1].ravel(), prob) for prob in PROBS] for name in truth}
    return {name: _scored(truth[name], item[0][0], [ends[1:] for ends in item]) for name, item in found.items()}


def _frequentist_scores(fit: Fit, truth: Mapping[str, float]) -> dict[str, dict[str, list[float]]]:
    def from_tables(tables: list[pd.DataFrame]) -> dict[str, list[float]]:
        names = [name for name in truth if name in tables[0].index]
        return {
            name: _scored(
                truth[name], tables[0].at[name, "estimate"], [t.loc[name, ["lower", "upper"]] for t in tables]
            )
            for name in names
        }

    if not isinstance(fit, MLE):
        return {fit.label.lower(): from_tables([fit.summary(prob) for prob in PROBS])}
    profile = {}
    for name, row in fit.rows().items():
        if name in truth:
            found = [fit.maxima[row.level].estimate(row, prob) for prob in PROBS]
            profile[name] = _scored(truth[name], found[0].estimate, [(item.lower, item.upper) for item in found])
    return {"wald": from_tables([fit.wald(prob) for prob in PROBS]), "profile": profile}


@working("Replicate", shown=False)
def replicate(
    model: Model, at: Mapping[Level, Values] | None, settings: Settings, seed: int, place: int
) -> dict[str, Any]:
    """Plain results: a `failure`; or `scores` by estimator, whether it `converged`, and with no `at` the `ranks`."""
    rng = np.random.default_rng([seed, place])
    values, common = (at, {}) if at else _drawn_truth(model, rng)
    changes = {} if at else {"priors": _stated_priors(model)}
    try:
        with quietly():
            again, truth = _simulated_model(model, values, rng, **changes), true_values(model, values) | common
            fit = again.run(settings.for_part(int(rng.integers(2**31))))
            truth = {name: value for name, value in truth.items() if name in fit.row_draws()}
            scores, converged = {"posterior": _posterior_scores(fit, truth)}, _converged(fit, list(truth))
            if at is not None:
                mle = again.mle()
                converged &= not any(note.kind == "not_converged" for note in mle.notes)
                return {"scores": scores | _frequentist_scores(mle, truth), "converged": converged}
    except DataError as error:
        return {"failure": str(error)}
    ranks = {name: _rank(fit.row_draws()[name][1], value, rng) for name, value in truth.items()}
    # The log-likelihood catches a posterior that ignores the data, whose other ranks would be perfect.
    at_truth = sum(float(likelihood.loglik(values[level])) for level, likelihood in again.study.strata.items())
    ranks[LOGLIK] = _rank(np.sum([run["loglik"] for run in fit.runs.values()], axis=0), at_truth, rng)
    return {"scores": scores, "ranks": ranks, "converged": converged}
