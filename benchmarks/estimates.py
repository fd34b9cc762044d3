"""Point estimates beside msm and surveillance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh

from . import examples, peer
from .measure import best_seconds, profile_of
from .results import Figure, duration, shown

#: The most by which two MLEs may differ: in log-likelihood, in standard errors, and in the ratio of those errors.
MOST_LOGLIK, MOST_SHIFT, MOST_ERROR_SHARE = 0.01, 0.1, 0.1
#: The most by which two back-projections may differ, and one step may move a converged one, as shares of the peak.
MOST_PROJECTION, MOST_STEP = 1e-5, 1e-8
#: msm's default `fnscale`, and two between that and the size of −2 log-likelihood on fev.csv.
MSM_SCALES = (1, 1000, 50_000)


def _beside_msm(work: str, visits: pd.DataFrame, **changes: Any) -> Figure:
    def fitted() -> tuple[Any, pd.DataFrame]:
        fit = examples.cav_model(visits, **changes).mle()
        return fit, fit.wald()

    fit, table = fitted()
    seconds = best_seconds(fitted, repeat=3)
    file = str(examples.PUBLIC / "cav.csv")
    settings = {"repeats": 1 if changes else 3, "scales": (1, 4000), "within": MOST_LOGLIK}
    msm = peer.run("msm_fit", file=file, transitions=examples.CAV_TRANSITIONS, **settings, **changes)

    # msm centres its covariates, so where there are effects it is these that mean the same on both sides.
    rows = table[table.index.str.startswith("hazard_ratio" if changes else "rate")]
    estimates, errors = (np.array(msm[name][-len(rows) :], dtype=float) for name in ("estimates", "errors"))
    own_errors = (rows["se"] / rows["estimate"]).to_numpy()
    apart = abs(fit.loglik - msm["loglik"])
    shift = np.max(np.abs(np.log(rows["estimate"].to_numpy()) - estimates) / own_errors)
    share = np.max(np.abs(errors / own_errors - 1))
    open_ended = sorted({name for note in fit.notes if note.kind == "not_identified" for name in note.quantities})
    return Figure(
        work,
        duration(seconds),
        f"msm {duration(msm['seconds'])}",
        msm["seconds"] / seconds,
        "≥",
        20,
        agrees=bool(apart < MOST_LOGLIK and shift < MOST_SHIFT and share < MOST_ERROR_SHARE),
        check=f"log-likelihoods differ by {apart:.1g}, estimates by {shift:.1g} SE, and SEs by {share:.2%}",
        detail=f"With `fnscale` at {msm['scale']}, msm stops {fit.loglik - msm['timed_loglik']:.1g} below our peak."
        + "".join(f" Ours also finds that the data do not identify `{name}`." for name in open_ended),
        profile=profile_of(fitted, seconds),
    )


def panel_mle() -> list[Figure]:
    visits, _ = examples.public("cav.csv"), peer.require("msm")
    return [
        _beside_msm("Panel MLE with standard errors, cav.csv", visits),
        _beside_msm("Panel MLE with `dage`", visits, covariates=["dage"]),
        _beside_msm("Panel MLE with a breakpoint at 5 years", visits, breakpoints=[5]),
    ]


def marker_mle() -> list[Figure]:
    """Beside the quickest of msm's runs that comes near the peak."""
    visits, _ = examples.public("fev.csv"), peer.require("msm")
    visits["state"] = np.where(visits["fev"] == 999, 3, np.nan)
    arguments = {"transitions": [(1, 2), (1, 3), (2, 3)], "exact_entry": [3], "start_probabilities": {1: 1}}

    def fitted() -> Any:
        fit = bh.StagedMarkov(visits, "ptnum", "days", marker="fev", **arguments).mle()
        fit.wald()
        return fit

    loglik, seconds = fitted().loglik, best_seconds(fitted, repeat=3)
    msm = peer.run("msm_marker", file=str(examples.PUBLIC / "fev.csv"), scales=MSM_SCALES)
    short = loglik - np.array(msm["logliks"])
    best = int(np.argmin(np.where(short < short.min() + MOST_LOGLIK, msm["seconds"], np.inf)))
    theirs = msm["seconds"][best]
    return [
        Figure(
            "Marker MLE with standard errors, fev.csv",
            duration(seconds),
            f"msm {duration(theirs)}",
            theirs / seconds,
            "≥",
            20,
            agrees=bool(abs(short[best]) < MOST_LOGLIK),
            check=f"log-likelihoods differ by {abs(short[best]):.1g}",
            detail=f"msm is timed at the quickest of {len(MSM_SCALES)} values of `fnscale`, {MSM_SCALES[best]:,}.",
            profile=profile_of(fitted, seconds),
        )
    ]


def _beside_surveillance(work: str, table: pd.DataFrame, period: float, method: str) -> Figure:
    """backprojNP's two methods reach different curves, and ours is that of "R", which is too slow for a long series."""
    delays = np.diff(bh.Weibull(**examples.INCUBATION).cdf(period * np.arange(len(table) + 1)))
    model = examples.counts_model(table[["start", "end", "diagnoses"]], list(delays))

    def fitted() -> Any:
        return model.npmle(smoothing=2, seed=1)

    ours, seconds = fitted()._results["infections"][None], best_seconds(fitted, number=5)

    def projected(method: str, tolerance: float = 1e-9, repeats: int = 2, **more: Any) -> tuple[float, float]:
        """Its time, and its distance from our curve as a share of the peak."""
        series = {"counts": table["diagnoses"], "delays": delays, "smoothing": 2}
        found = peer.run("back_projection", method=method, tolerance=tolerance, repeats=repeats, **series, **more)
        return found["seconds"], float(np.abs(ours - found["infections"]).max() / ours.max())

    theirs, other_apart = projected("C")
    detail = (
        f"backprojNP's method C takes {duration(theirs)}, or {shown(theirs / seconds)} × our time, and its curve "
        f"differs from ours by up to {other_apart:.0%} of the peak."
    )
    if method == "R":
        theirs, apart = projected("R")
        agrees, check = apart < MOST_PROJECTION, f"curves differ by {apart:.1g} of their peak"
    else:
        _, apart = projected("R", tolerance=1, repeats=1, start=ours)
        agrees, check = apart < MOST_STEP, f"a step of method R moves our curve by {apart:.1g} of its peak"
    return Figure(
        work,
        duration(seconds),
        f"backprojNP, method {method}, {duration(theirs)}",
        theirs / seconds,
        "≥",
        20,
        agrees=agrees,
        check=check,
        detail=detail,
        profile=profile_of(fitted, seconds),
    )


def smoothed_em() -> list[Figure]:
    peer.require("surveillance")
    return [
        _beside_surveillance("Smoothed EM, 15 Dutch years", examples.dutch().query("start >= 1981"), 1, "R"),
        _beside_surveillance("Smoothed EM, 120 simulated months", examples.monthly_counts(120), 1 / 12, "C"),
    ]
