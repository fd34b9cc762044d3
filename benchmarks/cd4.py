"""The CD4 back-calculation on 40 simulated years, as years, half-years and quarters."""

from __future__ import annotations

import numpy as np

import bayeshiv as bh
from bayeshiv.datasets._cd4_surveillance import follow

from .measure import best_seconds, profiled
from .results import Figure, duration, shown, table

_YEARS = 40


def _model(periods: int) -> bh.CD4BackCalculation:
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
    _model(periods).sample(draws=100, tune=100, chains=1, seed=0, target_accept=0.9, progress=False)
    fresh = [_model(periods) for _ in range(4)]  # a model keeps its empirical-Bayes fit
    mle = best_seconds(lambda: fresh.pop().mle().summary(), repeat=3)
    with profiled() as spent:
        fit = fresh.pop().sample(seed=1, progress=False)
        least = fit.summary()[["ess_bulk", "ess_tail"]].min().min()
    converged = least >= 400 and not any(note.kind == "not_converged" for note in fit.notes)
    return {"mle": mle, "posterior": sum(spent.values()), "ess": least, "converged": converged, "profile": dict(spent)}


def fits() -> list[Figure]:
    found = {periods: _measure(periods) for periods in (_YEARS, 2 * _YEARS, 4 * _YEARS)}
    years, quarters = found[_YEARS], found[4 * _YEARS]
    rows = [
        [str(size), duration(own["mle"]), duration(own["posterior"]), shown(own["ess"])] for size, own in found.items()
    ]
    title = "CD4 back-calculation"
    return [
        Figure(f"{title}, `mle()` of 40 simulated years", duration(years["mle"]), "", years["mle"], "≤", 3, unit="s"),
        Figure(
            f"{title}, posterior of 40 simulated years",
            f"least ESS {shown(years['ess'])}",
            "",
            years["posterior"],
            "≤",
            30,
            unit="s",
            agrees=all(own["converged"] for own in found.values()),
            check="at each number of periods, no note of non-convergence and at least 400 effective draws",
            detail=table(["Periods", "`mle()`", "Posterior", "Least ESS"], rows),
            profile=years["profile"],
        ),
        *(
            Figure(
                f"4 × the periods, {title} {kind}", duration(quarters[kind]), "", quarters[kind] / years[kind], "≤", 5
            )
            for kind in ("mle", "posterior")
        ),
    ]
