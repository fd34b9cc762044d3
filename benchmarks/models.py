"""Timings of single models, with no peer."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from . import examples
from .measure import best_seconds, processor_seconds, profiled
from .results import Figure, duration, shown


def _gradient_seconds(model: Any) -> float:
    """One value and gradient, called from Python as the optimiser calls it."""
    likelihood = model.study.strata[None]
    values = likelihood.start()
    return best_seconds(lambda: likelihood.value_and_gradient(values), number=10, repeat=30)


def panel_gradient() -> list[Figure]:
    visits = examples.public("cav.csv")
    subjects = pd.factorize(visits["PTNUM"])[0]
    visits["own"] = np.random.default_rng(0).normal(size=subjects.max() + 1)[subjects]
    copies = pd.concat([visits.assign(PTNUM=visits["PTNUM"] + 10**6 * copy) for copy in range(100)], ignore_index=True)
    plain, repeated = examples.cav_model(visits), examples.cav_model(copies)
    once, often = (model.mle().wald()["estimate"] for model in (plain, repeated))
    apart = float(np.abs(often / once - 1).max())
    forward = [move for move in examples.CAV_TRANSITIONS if move[0] < move[1]]
    variants: dict[str, dict[str, Any]] = {
        "a Weibull clock": {"clock": "weibull"},
        "`dage`": {"covariates": ["dage"]},
        "a breakpoint": {"breakpoints": [5]},
        "misclassification": {"transitions": forward, "misclassification": [(1, 2), (2, 1), (2, 3), (3, 2)]},
        "a matrix for each subject": {"covariates": ["own"]},
        "a matrix for each interval": {"covariates": ["age"]},
    }
    others = ", ".join(
        f"{name} {duration(_gradient_seconds(examples.cav_model(visits, **changes)))}"
        for name, changes in variants.items()
    )
    return [
        Figure("Panel value and gradient, cav.csv", duration(_gradient_seconds(plain)), "", detail=f"With {others}."),
        Figure(
            "Panel value and gradient, cav.csv 100 times over",
            duration(_gradient_seconds(repeated)),
            "",
            agrees=apart < 1e-4,
            check=f"estimates differ from one copy's by a share of {apart:.1g}",
        ),
    ]


def large_cohort() -> list[Figure]:
    model, began = examples.distinct_windows(100_000), processor_seconds()
    table = model.mle().wald().loc[["shape", "scale"]]
    seconds = processor_seconds() - began
    errors = float(np.abs((table["estimate"] - [2, 8]) / table["se"]).max())
    return [
        Figure(
            "Doubly censored MLE with standard errors, 100,000 simulated distinct rows",
            duration(seconds),
            "",
            agrees=errors < 4,
            check=f"shape and scale are within {errors:.1f} SE of the truth",
        )
    ]


def monthly() -> list[Figure]:
    examples.counts_model(examples.monthly_counts(480)).sample(draws=50, tune=10, chains=1, seed=0, progress=False)
    model = examples.counts_model(examples.monthly_counts(480))
    with profiled() as spent:
        fit = model.sample(seed=1, progress=False)
        summary = fit.summary()
    converged = not any(note.kind == "not_converged" for note in fit.notes)
    smoothed, empirical = (best_seconds(work, repeat=1) for work in (lambda: model.npmle(smoothing=2), model.mle))
    return [
        Figure(
            "Back-calculation posterior, 480 simulated months",
            f"least ESS {shown(summary['ess_bulk'].min())}",
            "",
            sum(spent.values()),
            "≤",
            120,
            unit="s",
            agrees=converged,
            check=f"{'no' if converged else 'a'} note of non-convergence; highest R-hat {summary['r_hat'].max():.3f}",
            detail=f"On the same series smoothed EM takes {duration(smoothed)}, and `mle()` {duration(empirical)}.",
            profile=dict(spent),
        )
    ]
