"""The time of a nowcast of German hospital admissions."""

from __future__ import annotations

import bayeshiv as bh
from bayeshiv.results.posterior import Posterior

from .examples import PUBLIC
from .measure import profiled
from .results import Absent, Figure, shown

FILE = PUBLIC / "nowcast" / "germany_covid_hosp.csv"


def _nowcast(now: str) -> Posterior:
    model = bh.Nowcast(FILE, origin="event_date", delay="delay", weight="count", now=now, max_delay=40)
    fit = model.sample(seed=1, progress=False)
    fit.curve("origins", width=7)
    return fit


def german_nowcast() -> list[Figure]:
    if not FILE.is_file():
        raise Absent(f"{FILE.name} is not in ../shared/data/public/nowcast")
    _nowcast("2022-01-07")
    with profiled() as spent:
        fit = _nowcast("2022-01-08")
    summary, converged = fit.summary(), all(note.kind != "not_converged" for note in fit.notes)
    return [
        Figure(
            "Nowcast posterior of German admissions, from the file, a day after the last one",
            f"least ESS {shown(summary['ess_bulk'].min())}",
            "",
            sum(spent.values()),
            "≤",
            10,
            unit="s",
            agrees=converged,
            check=f"{'no' if converged else 'a'} note of non-convergence; highest R-hat {summary['r_hat'].max():.3f}",
            profile=dict(spent),
        )
    ]
