"""Time the back-calculation fits: python -m benchmarks.backcalculation"""

from __future__ import annotations

import time
import timeit
import warnings

import numpy as np
import pandas as pd

import bayeshiv as bh

INCUBATION = bh.Weibull(shape=2.5, scale=11)


def _model(table: pd.DataFrame, **arguments: object) -> bh.BackCalculation:
    return bh.BackCalculation(table, start="start", end="end", count="diagnoses", unit="years", **arguments)


def monthly_model(periods: int = 480) -> bh.BackCalculation:
    """Simulated monthly counts: an early wave that peaks near 1,000 infections a month, then a plateau."""
    edges, place = 1980 + np.arange(periods + 1) / 12, np.linspace(0, 1, periods)
    infections = 1000 * np.exp(-(((place - 0.25) / 0.12) ** 2)) + 300 / (1 + np.exp(20 * (0.3 - place)))
    design = _model(pd.DataFrame({"start": edges[:-1], "end": edges[1:], "diagnoses": 0}), incubation=INCUBATION)
    return _model(design.simulate({"infections": infections}, seed=1), incubation=INCUBATION)


def dutch_model() -> bh.BackCalculation:
    """Homosexual men up to 1996."""
    men = bh.datasets.load("dutch_aids").query("risk_group == 'homosexual_men' and end <= 1996")
    return _model(men, at_risk="population", incubation=INCUBATION)


def time_posterior(model: bh.BackCalculation) -> dict[str, float]:
    """One call of `sample` with its defaults, with any compilation and all diagnostics."""
    began, used = time.perf_counter(), time.process_time()
    fit = model.sample(seed=1, progress=False)
    seconds, summary = time.perf_counter() - began, fit.summary()
    return {
        "seconds": seconds,
        "processor seconds": time.process_time() - used,
        "least bulk ESS": summary["ess_bulk"].min(),
        "highest R-hat": summary["r_hat"].max(),
        "convergence notes": sum(note.kind == "not_converged" for note in fit.notes),
    }


def time_smoothed_em(model: bh.BackCalculation) -> float:
    """Seconds for the estimate, without its bands."""
    return min(timeit.repeat(lambda: model.npmle(smoothing=2, seed=1), number=1, repeat=3))


def main() -> None:
    warnings.simplefilter("ignore", bh.NoteWarning)
    for name, model in {"Dutch, 16 periods": dutch_model(), "Simulated, 480 months": monthly_model()}.items():
        figures = time_posterior(model) | {"smoothed EM seconds": time_smoothed_em(model)}
        figures["empirical Bayes seconds"] = timeit.timeit(model.mle, number=1)
        print(f"{name}: " + ", ".join(f"{key} {value:.4g}" for key, value in figures.items()), flush=True)


if __name__ == "__main__":
    main()
