"""Time the staged Markov likelihood and its fits on the heart-transplant panel: python -m benchmarks.staged_markov"""

from __future__ import annotations

import sys
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh

CAV = Path(__file__).resolve().parents[2] / "shared" / "data" / "public" / "cav.csv"
TRANSITIONS = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


def cav_model(data: pd.DataFrame, **changes: Any) -> bh.StagedMarkov:
    arguments = {"transitions": TRANSITIONS, "exact_entry": [4], "unit": "years"} | changes
    return bh.StagedMarkov(data, subject="PTNUM", time="years", state="state", **arguments)


def best_seconds(work: Callable[[], object], number: int = 1, repeat: int = 5) -> float:
    """Processor time, which other work on the machine disturbs less than the clock."""
    return min(timeit.repeat(work, timer=time.process_time, number=number, repeat=repeat)) / number


def gradient_seconds(model: bh.StagedMarkov) -> float:
    """One value and gradient, called from Python as the optimiser calls it."""
    likelihood = model._strata[None]
    values = likelihood.start()
    return best_seconds(lambda: likelihood.value_and_gradient(values), number=10, repeat=30)


def mle_seconds(model: bh.StagedMarkov) -> float:
    """The MLE with its notes and standard errors."""
    return best_seconds(lambda: model.mle().wald(), repeat=2)


def effective_draws_a_second(model: bh.StagedMarkov) -> float:
    """The smallest bulk ESS over the whole of `sample`, with warm-up and diagnostics but no compilation."""
    model.sample(draws=100, tune=100, seed=0, progress=False)
    begin = timeit.default_timer()
    posterior = model.sample(seed=1, progress=False)
    return float(posterior.summary()["ess_bulk"].min()) / (timeit.default_timer() - begin)


def repeated(data: pd.DataFrame, copies: int) -> pd.DataFrame:
    return pd.concat([data.assign(PTNUM=data["PTNUM"] + 10**6 * copy) for copy in range(copies)], ignore_index=True)


def main() -> None:
    if not CAV.is_file():
        sys.exit("This benchmark needs cav.csv, from R's msm, in ../shared/data/public.")
    data = pd.read_csv(CAV)
    data["own"] = np.random.default_rng(0).normal(size=data["PTNUM"].nunique())[pd.factorize(data["PTNUM"])[0]]
    forward = [move for move in TRANSITIONS if move[0] < move[1]]
    models = {
        "plain": cav_model(data),
        "100 copies": cav_model(repeated(data, 100)),
        "Weibull clock": cav_model(data, clock="weibull"),
        "misclassification": cav_model(data, transitions=forward, misclassification=[(1, 2), (2, 1), (2, 3), (3, 2)]),
        "breakpoint at 5": cav_model(data, breakpoints=[5]),
        "dage": cav_model(data, covariates=["dage"]),
        "a matrix for each subject": cav_model(data, covariates=["own"]),
        "a matrix for each interval": cav_model(data, covariates=["age"]),
    }
    print(f"{'cav.csv':28}{'gradient (ms)':>14}{'MLE (ms)':>10}")
    for name, model in models.items():
        gradient = gradient_seconds(model)
        mle = "" if name.startswith("a matrix") else f"{1e3 * mle_seconds(model):.0f}"
        print(f"{name:28}{1e3 * gradient:14.3f}{mle:>10}", flush=True)
    print(f"Effective draws a second, plain: {effective_draws_a_second(models['plain']):.0f}")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
        main()
