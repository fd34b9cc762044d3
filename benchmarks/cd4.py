"""The CD4 back-calculation on 40 simulated years, as years and as quarters."""

from __future__ import annotations

import numpy as np

import bayeshiv as bh
from bayeshiv.datasets._cd4_surveillance import follow

from .measure import best_seconds, profiled
from .results import Figure, duration

_YEARS = 40


def simulated_years(periods: int) -> bh.CD4BackCalculation:
    """The same people, whatever the periods."""
    months = np.arange(12 * _YEARS + 1) / 12
    time = months[1:]
    infections = 900 * np.exp(-(((time - 6) / 3.5) ** 2)) + 700 * np.exp(-(((time - 26) / 14) ** 2))
    rates = np.outer(np.interp(time, [0, 15, _YEARS], [0.05, 0.12, 0.35]), [1, 1.2, 1.5, 3])
    edges = np.linspace(0, _YEARS, periods + 1)
    counts = follow(np.random.RandomState(1), months, infections / 12, rates).counts(edges)
    return bh.CD4BackCalculation(counts.assign(start=edges[:-1], end=edges[1:]), "start", "end")


def _measure(periods: int) -> dict:
    """From the table to a summary, with the code already compiled."""
    simulated_years(periods).sample(draws=100, tune=100, chains=1, seed=0, target_accept=0.9, progress=False)
    fresh = [simulated_years(periods) for _ in range(4)]  # a model keeps its empirical-Bayes fit
    mle = best_seconds(lambda: fresh.pop().mle().summary(), repeat=3)
    with profiled() as spent:
        fit = fresh.pop().sample(seed=1, progress=False)
        least = fit.summary()[["ess_bulk", "ess_tail"]].min().min()
    converged = least >= 400 and not any(note.kind == "not_converged" for note in fit.notes)
    return {"mle": mle, "posterior": sum(spent.values()), "converged": converged}


def fits() -> list[Figure]:
    years, quarters = (_measure(periods) for periods in (_YEARS, 4 * _YEARS))
    converged = bool(years["converged"] and quarters["converged"])
    check = {"agrees": converged, "check": "no note of non-convergence, and at least 400 effective draws"}
    return [
        Figure(
            f"CD4 back-calculation {title}, 160 simulated quarters",
            duration(quarters[kind]),
            f"40 years {duration(years[kind])}",
            quarters[kind] / years[kind],
            "≤",
            5,
            **more,
        )
        for kind, title, more in [("mle", "`mle()`", {}), ("posterior", "posterior", check)]
    ]
