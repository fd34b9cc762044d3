"""Rank models of the same data by out-of-sample fit, and average them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayeshiv.errors import DataError, listing, one_of, plural
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.diagnostics import convergence
from bayeshiv.notes import Note, announce, quietly
from bayeshiv.progress import working
from bayeshiv.results.average import Average
from bayeshiv.results.fit import Fit, Fittable
from bayeshiv.results.posterior import Posterior
from bayeshiv.results.saving import digest


@dataclass(frozen=True, eq=False)
class _Loo:
    """For each record, in the order of the user's table."""

    number: np.ndarray
    weight: np.ndarray
    elpd: np.ndarray
    lppd: np.ndarray
    pareto_k: np.ndarray
    #: The highest Pareto k at which this many draws give a reliable estimate (Vehtari et al., 2024).
    good_k: float


#: Kept while a fit lives, since ranking and averaging both need it.
_LOOS: WeakKeyDictionary[Posterior, _Loo] = WeakKeyDictionary()


def _leave_one_out(fit: Posterior) -> _Loo:
    from arviz_stats.base import array_stats

    parts = []
    for place, (level, likelihood) in enumerate(fit.study.strata.items()):
        weight, loglik = likelihood.arrays["weight"], fit.log_likelihood(level)
        within_limit("stored values", len(weight) * loglik.size, "Lower `draws`, or rank the MLEs by AIC.")
        terms = likelihood.pointwise(fit.values_of(level)).reshape(loglik.size, -1).T
        efficiency = min(np.nan_to_num(convergence(loglik)["ess_bulk"] / loglik.size, nan=1.0), 1.0)
        varies = np.ptp(terms, axis=1) > 1e-9
        log_weights, k = np.full(terms.shape, -np.log(loglik.size)), np.zeros(len(terms))
        if varies.any():
            log_weights[varies], k[varies] = array_stats.psislw(terms[varies], r_eff=efficiency, axis=-1)
        elpd = special.logsumexp(log_weights + terms, axis=1) - special.logsumexp(log_weights, axis=1)
        lppd = special.logsumexp(terms, axis=1) - np.log(loglik.size)
        own = np.arange(len(weight))
        number, rows, count = likelihood.members or (own + place * 2**32, own, weight)
        parts.append([number, count, elpd[rows], lppd[rows], k[rows]])
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    number, count, elpd, lppd, k = (column[order] for column in columns)
    return _Loo(number, count, elpd, lppd, k, min(1 - 1 / np.log10(loglik.size), 0.7))


def _by_kind(fits: object) -> dict[str, dict[str, Fit]]:
    if not isinstance(fits, Mapping) or not fits:
        raise DataError('Give fits by name, as in {"weibull": posterior, "gamma": other_posterior}.')
    found = {}
    for name, given in fits.items():
        own = list(given) if isinstance(given, list | tuple) else [given]
        if not own or not all(
            isinstance(fit, Fit) and fit.kind != "npmle" and not isinstance(fit, Average) for fit in own
        ):
            raise DataError(f"{name!r} must be a fit from sample() or mle(), or a pair of them.")
        found[str(name)] = {fit.kind: fit for fit in own}
    (first_name, first), *others = [(name, fit.model) for name, own in found.items() for fit in own.values()]
    for name, model in others:
        why = _difference(first, model)
        if why:
            raise DataError(
                f"{first_name!r} and {name!r} cannot be compared: {why}. Fit both to the same observations."
            )
    return found


def _difference(one: Fittable, other: Fittable) -> str:
    if type(one) is not type(other):
        return "they are different kinds of model"
    if one.study.data is None or other.study.data is None:
        return "one has no data"
    shared = [name for name in one.study.data.columns if name in other.study.data.columns]
    if not one.study.data[shared].astype(object).equals(other.study.data[shared].astype(object)):
        return "their data differ"
    changed = [
        name for name, value in one.study.arguments.items() if digest(value) != digest(other.study.arguments.get(name))
    ]
    if changed := [
        f"`{name}`" for name in changed if name not in (*one.study.assumptions, "by", "pool", "priors", "labels")
    ]:
        return f"they differ in {listing(changed)}, which changes the data that the likelihood is of"
    return (
        ""
        if one.study.outcome == other.study.outcome
        else f"one likelihood is of {one.study.outcome}, and the other of {other.study.outcome}"
    )


def _posteriors(found: Mapping[str, Mapping[str, Fit]]) -> dict[str, Posterior]:
    """Each model's, or none unless all have one."""
    posteriors = {name: fit for name, own in found.items() if isinstance(fit := own.get("posterior"), Posterior)}
    return posteriors if len(posteriors) == len(found) else {}


def _aligned(posteriors: Mapping[str, Posterior]) -> dict[str, _Loo]:
    loos = {name: _LOOS.get(fit) or _LOOS.setdefault(fit, _leave_one_out(fit)) for name, fit in posteriors.items()}
    first = next(iter(loos.values()))
    if not all(
        np.array_equal(item.number, first.number) and np.array_equal(item.weight, first.weight)
        for item in loos.values()
    ):
        raise DataError(
            "These models do not leave out the same records, so LOO cannot compare them. Rank their MLEs by AIC."
        )
    return loos


def _total_and_error(values: np.ndarray, weight: np.ndarray) -> tuple[float, float]:
    total = float(weight @ values)
    count = weight.sum()
    return total, float(np.sqrt(weight @ (values - total / count) ** 2 * count / max(count - 1, 1)))


def _stacking(elpd: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The mixture with the best leave-one-out score (Yao et al., 2018); `elpd` is (models, records)."""
    densities, shares = np.exp(elpd - elpd.max(axis=0)), weight / weight.sum()

    def loss(mix: np.ndarray) -> tuple[float, np.ndarray]:
        # Dropping the constraint and charging for the weights' sum gives the same optimum.
        mixed = np.maximum(mix @ densities, 1e-300)
        return mix.sum() - shares @ np.log(mixed), 1 - densities @ (shares / mixed)

    start, options = np.full(len(elpd), 1 / len(elpd)), {"ftol": 1e-15, "gtol": 1e-10}
    mix = optimize.minimize(loss, start, jac=True, bounds=[(1e-12, None)] * len(elpd), options=options).x
    return mix / mix.sum()


def _pseudo_bma(elpd: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Weights in proportion to exp(elpd), averaged over a Bayesian bootstrap of the records."""
    rng = np.random.default_rng(0)
    draws = (rng.dirichlet(weight) * weight.sum() for _ in range(1000))
    return np.mean([special.softmax(elpd @ draw) for draw in draws], axis=0)


def _loo_table(posteriors: Mapping[str, Posterior], loos: Mapping[str, _Loo]) -> tuple[pd.DataFrame, list[Note]]:
    weight = next(iter(loos.values())).weight
    best = max(loos.values(), key=lambda item: weight @ item.elpd)
    rows, notes = {}, []
    for name, item in loos.items():
        unreliable = int(weight[~(item.pareto_k <= item.good_k)].sum())
        scores = [*_total_and_error(item.elpd, weight), *_total_and_error(item.elpd - best.elpd, weight)]
        rows[name] = [*scores, weight @ (item.lppd - item.elpd), unreliable]
        if unreliable:
            records = plural(unreliable, posteriors[name].model.study.record)
            message = (
                f"LOO is unreliable for {name!r}: Pareto k is above {item.good_k:.2g} "
                f"(up to {item.pareto_k.max():.2f}) for {records}."
            )
            notes.append(Note("high_pareto_k", message))
        notes += [
            replace(note, message=f"In {name!r}: {note}")
            for note in posteriors[name].notes
            if note.kind == "not_converged"
        ]
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["elpd", "elpd_se", "elpd_diff", "diff_se", "p_loo", "high_pareto_k"]
    )
    return table.assign(weight=_stacking(np.array([item.elpd for item in loos.values()]), weight)), notes


def _aic(own: Mapping[str, Any]) -> float:
    if "mle" in own:
        return float(own["mle"].aic)
    with quietly():
        return float(own["posterior"].model.mle().aic)


def rank_models(fits: Mapping[str, Fit | Sequence[Fit]]) -> pd.DataFrame:
    """Rank models of the same data, the best first.

    Parameters
    ----------
    fits
        By name: a posterior, an MLE, or a pair of both. For a posterior alone, the MLE is found here.

    Returns
    -------
    pandas.DataFrame
        `aic` and `aic_diff`. If every model has a posterior, also PSIS-LOO by subject (by period for counts): `elpd`
        and `elpd_diff` with their standard errors, `p_loo`, the count with `high_pareto_k`, and the stacking `weight`.
    """
    table, notes = ranked(fits)
    announce(notes)
    return table


@working("Ranking")
def ranked(fits: Mapping[str, Fit | Sequence[Fit]]) -> tuple[pd.DataFrame, list[Note]]:
    found = _by_kind(fits)
    aic = pd.Series({name: _aic(own) for name, own in found.items()})
    table = pd.DataFrame({"aic": aic, "aic_diff": (aic - aic.min()).mask(aic == aic.min(), 0.0)})
    if not (posteriors := _posteriors(found)):
        return table.sort_values("aic").rename_axis("model"), []
    scores, notes = _loo_table(posteriors, _aligned(posteriors))
    return scores.join(table).sort_values("elpd", ascending=False).rename_axis("model"), notes


@working("Averaging")
def average(fits: Mapping[str, Fit | Sequence[Fit]], method: str = "stacking") -> Average:
    """Mix the posteriors of several models of the same data, so that results carry the doubt between them.

    `method` is "stacking", which gives the best predictions of data like these, or "pseudo_bma", which keeps more
    weight on every model that the data cannot rule out. The result has `summary`, `curve`, `plot` and `weights`.
    """
    one_of("method", method, ["stacking", "pseudo_bma"])
    if not (posteriors := _posteriors(_by_kind(fits))):
        raise DataError("average takes posteriors. Give each model's sample().")
    first = next(iter(posteriors.values())).model
    if any(
        list(fit.study.strata) != list(first.study.strata) or fit.study.references != first.study.references
        for fit in posteriors.values()
    ):
        raise DataError("To be averaged, models need the same `by` and `covariates`, so that their rows mean the same.")
    loos = _aligned(posteriors)
    table, notes = _loo_table(posteriors, loos)
    weights = table["weight"]
    if method == "pseudo_bma":
        weights[:] = _pseudo_bma(np.array([item.elpd for item in loos.values()]), next(iter(loos.values())).weight)
    if len(overlooked := table.index[(weights < 0.05) & (-table["elpd_diff"] < 2 * table["diff_se"])]):
        message = (
            f"The data do not rule out {listing(map(repr, overlooked))}, yet its weight is under 0.05. Weights judge "
            'only the range that was observed: before you extrapolate, look at each model, or use method="pseudo_bma".'
        )
        notes.append(Note("models_left_out", message))
    for name, fit in posteriors.items():
        driven = [note for note in fit.notes if note.kind == "prior_driven" and weights[name] >= 0.05]
        notes += [replace(note, message=f"In {name!r}: {note}") for note in driven]
    announce(notes)
    return Average(first, {"fits": posteriors, "weights": weights.to_dict(), "method": method}, notes)
