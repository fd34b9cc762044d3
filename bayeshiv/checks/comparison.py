"""Set a posterior beside its MLE, and say why they differ."""

from __future__ import annotations

from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshiv.core.parameters import row_listing
from bayeshiv.errors import DataError, listing
from bayeshiv.mcmc.diagnostics import linked
from bayeshiv.mle.maximum import BOUNDARY, NOT_IDENTIFIED
from bayeshiv.notes import Note, announce
from bayeshiv.numerics.domains import REAL, Domain
from bayeshiv.numerics.rounding import bound_text, interval_text, rounded
from bayeshiv.progress import working
from bayeshiv.results.display import html_block
from bayeshiv.results.fit import Fit
from bayeshiv.results.mle import MLE
from bayeshiv.results.posterior import Posterior
from bayeshiv.results.saving import digest

#: The two differ if their centres are this many posterior standard deviations apart, or their interval ends twice that.
_NOTICEABLE = 0.35


class _Verdict(NamedTuple):
    verdict: str
    explanation: str = ""
    #: Whether the explanation is that the likelihood levels off.
    plateau: bool = False


class Comparison(pd.DataFrame):
    """A DataFrame that a notebook shows with each interval in one cell. Any part of it is a plain DataFrame."""

    def _repr_html_(self) -> str | None:
        sides = {"Prior": "prior", "Posterior": "posterior", "MLE": "mle"}
        ends = {label: [key, f"{key}_lower", f"{key}_upper"] for label, key in sides.items()}
        if not {*chain(*ends.values()), "shift", "verdict", "explanation"} <= set(self.columns):
            return super()._repr_html_()
        cells = {label: [interval_text(*row) for row in self[names].to_numpy()] for label, names in ends.items()}
        loose = self[["mle_lower", "mle_upper"]].set_axis(["lower", "upper"], axis=1)
        loose = loose.assign(se=np.where(self["verdict"] == NOT_IDENTIFIED, np.inf, 0.0))
        cells["MLE"] = [bound_text(row) or text for (_, row), text in zip(loose.iterrows(), cells["MLE"], strict=True)]
        table = pd.DataFrame(cells, self.index).assign(
            Shift=self["shift"].map("{:+.2f}".format), Verdict=self["verdict"]
        )
        groups = self[self["explanation"] != ""].groupby(["verdict", "explanation"], sort=False).groups
        notes = [Note(verdict, f"{row_listing(list(rows))}: {why}") for (verdict, why), rows in groups.items()]
        notes += [Note("extended", self.attrs["note"])] if "note" in self.attrs else []
        return html_block("Posterior and MLE" + " (simulated data)" * bool(self.attrs.get("simulated")), table, notes)


def same_analysis(first: Fit, second: Fit) -> None:
    """Refuse two fits whose models differ in anything but their priors."""
    one, other = first.model, second.model
    if one is other:
        return
    if type(one) is not type(other) or (one.study.data_hash, one.study.references) != (
        other.study.data_hash,
        other.study.references,
    ):
        raise DataError("These fits are of different models or data. Make both from one model.")
    differing = [
        name
        for name, value in one.study.arguments.items()
        if name not in ("priors", "labels") and digest(value) != digest(other.study.arguments.get(name))
    ]
    if differing:
        raise DataError(
            f"These fits' models differ in {listing(f'`{name}`' for name in differing)}. Make both from one model."
        )


def _noted(fit: Fit, kind: str, name: str) -> bool:
    everything = kind == "not_converged"
    return any(
        note.kind == kind and (name in note.quantities or (everything and not note.quantities)) for note in fit.notes
    )


def status(mle: Fit, name: str, prob: float = 0.95) -> str:
    """`NOT_IDENTIFIED`, `BOUNDARY` or empty, for one row of a frequentist fit."""
    found = mle.maxima[mle.row(name).level].estimate(mle.row(name), prob).status if isinstance(mle, MLE) else ""
    if found or _noted(mle, "boundary", name):
        return found or BOUNDARY
    endless = not isinstance(mle, MLE) and np.isinf(mle.summary(prob).loc[name, ["lower", "upper"]]).any()
    return NOT_IDENTIFIED if endless or _noted(mle, "not_identified", name) else ""


def _plateau(mle: Fit, name: str, ours: np.ndarray, theirs: np.ndarray, domain: Domain, prob: float) -> str:
    """A sentence if the posterior reaches far past the profile interval because the likelihood levels off."""
    width = min(theirs[2] - theirs[1], 6.0) if theirs[1] < theirs[2] else 0.0
    if not isinstance(mle, MLE) or domain is REAL or not width > 0:
        return ""
    for side, sign, word in ((2, 1, "above"), (1, -1, "below")):
        if np.isfinite(ours[side]) and sign * (ours[side] - theirs[side]) > width / 3:
            profile = mle.profile(name, prob=prob)
            near, far = (profile.drop_at(float(domain.unlink(ours[side] + sign * step))) for step in (2, 4))
            if far - near < 0.5:
                return (
                    f"The log-likelihood levels off only {far:.1f} below its maximum for values far {word} the "
                    "estimate. That is low enough to end the profile interval, but a wide prior puts enough mass there "
                    "to give the posterior a long tail."
                )
    return ""


def _judge(posterior: Posterior, mle: Fit, name: str, table: pd.DataFrame, prob: float) -> _Verdict:
    row, draws = posterior.row_draws()[name]
    if _noted(mle, "not_converged", name):
        return _Verdict("not converged", "The optimiser did not converge, so the MLE cannot be trusted.")
    unconverged = _noted(posterior, "not_converged", name)
    if found := status(mle, name, prob):
        added = " and on what you added, which the MLE lacks" * bool(posterior.additions)
        added += " and on the other groups" * (posterior.study.pool is not None)
        reasons = {
            BOUNDARY: "The MLE lies at the edge of its range; a continuous prior never puts the posterior there.",
            NOT_IDENTIFIED: f"The data alone do not bound this, so the posterior's interval rests on the prior{added}.",
        }
        return _Verdict(found, reasons[found] + " The sampler also did not converge." * unconverged)
    if unconverged:
        return _Verdict("not converged", "The sampler did not converge, so the posterior cannot be trusted.")

    domain = row.quantity.domain
    ours, theirs = (
        domain.link(table.loc[name, [key, f"{key}_lower", f"{key}_upper"]].to_numpy(dtype=float))
        for key in ("posterior", "mle")
    )
    values = linked(draws, domain)
    # Judge on whichever scale they are closer: near 0 or 1, a logit magnifies differences that nobody would quote.
    raw = table.loc[
        name, ["posterior", "posterior_lower", "posterior_upper", "mle", "mle_lower", "mle_upper"]
    ].to_numpy(dtype=float)
    gaps = np.fmin(_gaps(ours, theirs, values), _gaps(raw[:3], raw[3:], draws))
    agree = gaps[0] < _NOTICEABLE and gaps[1:].max() < 2 * _NOTICEABLE
    if posterior.additions:
        return (
            _Verdict("agree") if agree and not _noted(posterior, "prior_driven", name) else _extended(posterior, name)
        )
    if posterior.study.pool is not None and not (agree or _noted(posterior, "prior_driven", name)):
        return _Verdict("pooled", "The posterior borrows from the other groups, and the MLE does not.")
    plateau = _plateau(mle, name, ours, theirs, domain, prob)
    if plateau:
        return _Verdict("prior-driven", plateau, plateau=True)
    sensitivity = posterior.power_scaling.loc[name]
    if not sensitivity["prior_driven"] and _noted(posterior, "prior_driven", name):
        return _Verdict("prior-driven", "Part of it lies where the data say little; see the notes.")
    if sensitivity["prior_driven"]:
        return _Verdict(
            "prior-driven",
            f"The posterior moves with the prior (sensitivity {rounded(sensitivity['prior'], 2)}).",
        )
    if agree:
        return _Verdict("agree")
    # To first order, dropping the prior moves the posterior mean by minus its covariance with the log prior.
    pull = np.cov(values.ravel(), posterior.log_densities(row.level)[0].ravel())[0, 1]
    if gaps[0] >= _NOTICEABLE and pull / (ours[0] - theirs[0]) > 0.5:
        return _Verdict("prior-driven", "The prior's pull accounts for most of the shift from the MLE.")
    return _Verdict(
        "skewed likelihood",
        "The likelihood is skewed, so its peak and its mass lie apart; the prior matters little.",
    )


def _extended(posterior: Posterior, name: str) -> _Verdict:
    if _noted(posterior, "prior_driven", name):
        return _Verdict(
            "prior-driven", "The posterior moves with the prior, and the MLE lacks what you added to the model."
        )
    return _Verdict("extended", "The MLE lacks what you added to the model or replaced in it.")


def _gaps(ours: np.ndarray, theirs: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Differences in the estimate and each end, in units of a standard deviation that ignores long tails."""
    low, high = np.quantile(draws, [0.16, 0.84], method="nearest")
    with np.errstate(invalid="ignore", divide="ignore"):  # equal infinite ends, and constants, have no gap
        gaps = np.abs(ours - theirs) / ((high - low) / 2)
    return np.where(np.isclose(ours, theirs, rtol=1e-6, atol=0), 0.0, np.nan_to_num(gaps, nan=np.inf))


@working("Comparing")
def compare(posterior: Fit, mle: Fit, prob: float = 0.95) -> pd.DataFrame:
    """Prior, posterior and MLE for each quantity that both fits have, with a verdict.

    Returns
    -------
    pandas.DataFrame
        `prior`, `posterior` and `mle`, each with `_lower` and `_upper`; `shift`, the posterior median less the MLE in
        posterior standard deviations; `verdict`; and `explanation`, in a sentence.
    """
    if isinstance(mle, Posterior) and getattr(posterior, "kind", None) == "mle":
        posterior, mle = mle, posterior
    if not isinstance(posterior, Posterior) or getattr(mle, "kind", None) != "mle":
        raise DataError("compare takes a posterior from sample() and a fit from mle().")
    same_analysis(posterior, mle)
    summaries = {"posterior": posterior.summary(prob), "mle": mle.summary(prob)}
    summaries = {"prior": posterior.prior_summary(prob), **summaries}
    index = summaries["posterior"].index.intersection(summaries["mle"].index, sort=False)
    suffixes = {"estimate": "", "lower": "_lower", "upper": "_upper"}
    columns = {
        f"{key}{suffix}": item[column].reindex(index)
        for key, item in summaries.items()
        for column, suffix in suffixes.items()
    }
    table = pd.DataFrame(columns)
    equal = np.isclose(table["posterior"], table["mle"], rtol=1e-9, atol=0)
    table["shift"] = ((table["posterior"] - table["mle"]) / summaries["posterior"]["se"].reindex(index)).mask(
        equal, 0.0
    )
    verdicts = [_judge(posterior, mle, name, table, prob) for name in index]
    table[["verdict", "explanation"]] = pd.DataFrame([item[:2] for item in verdicts], index, ["verdict", "explanation"])
    result = Comparison(table.rename_axis("quantity"))
    result.attrs = dict(posterior.study.about)
    result.attrs["plateaus"] = [name for name, item in zip(index, verdicts, strict=True) if item.plateau]
    if posterior.additions:
        result.attrs["note"] = posterior.additions.message
        announce([posterior.additions])
    return result
