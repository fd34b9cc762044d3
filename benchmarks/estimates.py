"""Point estimates beside msm, survival and surveillance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh

from . import examples, peer
from .measure import best_seconds, in_turn, profile_of
from .results import Figure, duration, shown

#: The most by which two MLEs may differ: in log-likelihood, in standard errors, and in the ratio of those errors.
MOST_LOGLIK, MOST_SHIFT, MOST_ERROR_SHARE = 0.01, 0.1, 0.1
#: The most by which two back-projections may differ, and one step may move a converged one, as shares of the peak.
MOST_PROJECTION, MOST_STEP = 1e-5, 1e-8
#: Values of msm's `fnscale`, its default first. It can change msm's time threefold, and no one value suits all data.
MSM_SCALES = (1, 10, 30, 100, 300)


def _timed_mle(build: Callable[[], Any], theirs: Callable[[], float]) -> tuple[float, float, dict[str, float]]:
    """The time from the table to its standard errors, the peer's time, and the profile of ours."""

    def fitted() -> None:
        build().mle().wald()

    seconds, their_seconds = in_turn(partial(best_seconds, fitted, repeat=3), theirs, seconds=60)
    return seconds, their_seconds, profile_of(fitted, seconds)


def _agreement(fit: Any, name: str, answer: dict[str, Any]) -> dict[str, Any]:
    """With a peer's log-likelihood, and with the last of its `estimates` and `errors`, which are of logs."""
    rows = fit.wald().filter(regex=f"^{name}", axis=0)
    estimates, errors = (np.array(answer[key][-len(rows) :], dtype=float) for key in ("estimates", "errors"))
    own_errors, apart = (rows["se"] / rows["estimate"]).to_numpy(), abs(fit.loglik - answer["loglik"])
    shift = np.max(np.abs(np.log(rows["estimate"].to_numpy()) - estimates) / own_errors)
    share = np.max(np.abs(errors / own_errors - 1))
    return {
        "agrees": bool(apart < MOST_LOGLIK and shift < MOST_SHIFT and share < MOST_ERROR_SHARE),
        "check": f"log-likelihoods differ by {apart:.1g}, estimates by {shift:.1g} SE, and SEs by {share:.2%}",
    }


def _beside_msm(work: str, build: Callable[[], Any], job: str, rows: str | None = None, **request: Any) -> Figure:
    """`rows` names those whose estimates mean the same on both sides."""
    fit = build().mle()
    run = partial(peer.run, job, peak=fit.loglik, within=MOST_LOGLIK, **request)
    msm = run(scales=MSM_SCALES, compared=True)
    seconds, theirs, profile = _timed_mle(build, lambda: run(scales=[MSM_SCALES[msm["best"]]])["seconds"][0])
    apart, slower = abs(fit.loglik - msm["logliks"][msm["best"]]), msm["seconds"][0] / msm["seconds"][msm["best"]]
    check = {"agrees": bool(apart < MOST_LOGLIK), "check": f"log-likelihoods differ by {apart:.1g}"}
    default = "it fails" if msm["logliks"][0] is None else f"it takes {shown(slower)} times as long"
    open_ended = sorted({name for note in fit.notes if note.kind == "not_identified" for name in note.quantities})
    return Figure(
        work,
        duration(seconds),
        f"msm {duration(theirs)}",
        theirs / seconds,
        "≥",
        20,
        **(check if rows is None else _agreement(fit, rows, msm)),
        detail=" ".join(f"Ours also finds that the data do not identify `{name}`." for name in open_ended),
        remark=f"msm is quickest with `fnscale` at {MSM_SCALES[msm['best']]}; with its default {default}.",
        profile=profile,
    )


def panel_mle() -> list[Figure]:
    visits, _ = examples.public("cav.csv"), peer.require("msm")
    request = {"file": str(examples.PUBLIC / "cav.csv"), "transitions": examples.CAV_TRANSITIONS}
    designs: dict[str, dict[str, Any]] = {
        "Panel MLE with standard errors, cav.csv": {},
        "Panel MLE with `dage`": {"covariates": ["dage"]},
        "Panel MLE with a breakpoint at 5 years": {"breakpoints": [5]},
    }
    # msm centres its covariates, so where there are effects it is these that mean the same on both sides.
    return [
        _beside_msm(
            work, partial(examples.cav_model, visits, **own), "msm_fit", "hazard" if own else "rate", **request, **own
        )
        for work, own in designs.items()
    ]


def marker_mle() -> list[Figure]:
    visits, _ = examples.public("fev.csv"), peer.require("msm")
    visits["state"] = np.where(visits["fev"] == 999, 3, np.nan)
    arguments = {"transitions": [(1, 2), (1, 3), (2, 3)], "exact_entry": [3], "start_probabilities": {1: 1}}
    build = partial(bh.StagedMarkov, visits, "ptnum", "days", marker="fev", **arguments)
    work = "Marker MLE with standard errors, fev.csv"
    return [_beside_msm(work, build, "msm_marker", file=str(examples.PUBLIC / "fev.csv"))]


def regression() -> list[Figure]:
    table, _ = examples.regression_table(20_000), peer.require("survival")
    build = partial(bh.DoublyCensored, table, "origin", ("well", "ill"), "weibull", covariates=["a", "b", "c"])
    run = partial(peer.run, "weibull_regression", table=table.astype(object).where(table.notna(), None).to_dict("list"))
    seconds, theirs, profile = _timed_mle(build, lambda: run()["seconds"])
    return [
        Figure(
            "Interval-censored Weibull regression, 20,000 simulated rows and 3 covariates",
            duration(seconds),
            f"survreg {duration(theirs)}",
            seconds / theirs,
            "≤",
            1,
            **_agreement(build().mle(), "time_ratio", run()),
            remark="survreg makes one climb of a few Newton steps, in C that is written for this model.",
            profile=profile,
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
