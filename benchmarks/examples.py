"""The tables and models that are timed. Nothing heavy is imported until one is built."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh

from .measure import ROOT
from .results import Absent

PUBLIC = ROOT.parent / "shared" / "data" / "public"
CAV_TRANSITIONS = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
INCUBATION = {"shape": 2.5, "scale": 11}
OBSERVED_UNTIL, ORIGINS_UNTIL = 8.5, 7.5


def public(name: str) -> pd.DataFrame:
    if not (PUBLIC / name).is_file():
        raise Absent(f"{name} is not in ../shared/data/public")
    return pd.read_csv(PUBLIC / name)


def haemophilia() -> pd.DataFrame:
    """The infected, with inclusive half-year numbers turned into windows in years."""
    table = public("haemophilia.csv")[["L.Y", "R.Y", "L.Z", "R.Z"]].dropna(subset="R.Y")
    return ((table - [1, 0, 1, 0]) / 2).set_axis(["last_negative", "first_positive", "last_alive", "dead_by"], axis=1)


def transfusion(group: str = "adults") -> pd.DataFrame:
    cases = bh.datasets.load("transfusion")
    return cases[(cases["age_group"] == group) & (cases["infection"] <= ORIGINS_UNTIL)]


def dutch(group: str = "homosexual_men") -> pd.DataFrame:
    counts = bh.datasets.load("dutch_aids")
    return counts[(counts["risk_group"] == group) & (counts["end"] <= 1996)]


def cav_model(table: pd.DataFrame, **changes: Any) -> bh.StagedMarkov:
    arguments = {"transitions": CAV_TRANSITIONS, "exact_entry": [4], "unit": "years"} | changes
    return bh.StagedMarkov(table, subject="PTNUM", time="years", state="state", **arguments)


def plane_model(table: pd.DataFrame) -> bh.PoissonPlane:
    return bh.PoissonPlane(table, "infection", "induction", observed_until=OBSERVED_UNTIL, origins_until=ORIGINS_UNTIL)


def windows_model(table: pd.DataFrame) -> bh.DoublyCensored:
    return bh.DoublyCensored(table, ("last_negative", "first_positive"), ("last_alive", "dead_by"), "weibull")


def stages_model(table: pd.DataFrame) -> bh.StagedMarkov:
    moves = [(1, 2), (2, 3), (3, 4), (4, 5)]
    return bh.StagedMarkov(
        table, "subject", "time", "state", transitions=moves, exact_entry=[5], state_sets={23: [2, 3]}, endpoint=4
    )


def counts_model(table: pd.DataFrame, incubation: Any = None) -> bh.BackCalculation:
    at_risk = "population" if "population" in table else None
    incubation = bh.Weibull(**INCUBATION) if incubation is None else incubation
    return bh.BackCalculation(table, "start", "end", "diagnoses", at_risk=at_risk, incubation=incubation, unit="years")


def _mortality_visits(seed: int) -> pd.DataFrame:
    """Simulated at the paper's estimates."""
    design = bh.CompetingMortality(None)
    return design.simulate(dict(design.mle().wald()["estimate"]), seed=seed)


def _stage_visits(every: int) -> pd.DataFrame:
    visits = bh.datasets.load("hiv_stages")
    return visits[pd.factorize(visits["subject"])[0] % every == 0]


def _cd4_counts(times: int) -> pd.DataFrame:
    table = bh.datasets.load("cd4_surveillance")
    return table.assign(**{name: times * table[name] for name in table.columns[1:]})


def outbreak_model(table: pd.DataFrame) -> bh.Nowcast:
    return bh.Nowcast(table, origin="onset", event="reported", weight="cases", now="2024-04-10", max_delay=21)


#: For each model: how to build it, a table, and another of the same form.
EXAMPLES: dict[str, tuple[Callable[[pd.DataFrame], Any], Callable[[], Any], Callable[[], Any]]] = {
    "PoissonPlane": (plane_model, transfusion, lambda: transfusion("children")),
    "DoublyCensored": (
        windows_model,
        lambda: bh.datasets.load("masaka"),
        lambda: bh.datasets.load("masaka").query("age_group != '45+'"),
    ),
    "StagedMarkov": (stages_model, lambda: _stage_visits(1), lambda: _stage_visits(2)),
    "CompetingMortality": (
        lambda table: bh.CompetingMortality(table, unit="months"),
        lambda: _mortality_visits(1),
        lambda: _mortality_visits(2),
    ),
    "BackCalculation": (counts_model, dutch, lambda: dutch("drug_users")),
    "CD4BackCalculation": (lambda table: bh.CD4BackCalculation(table), lambda: _cd4_counts(1), lambda: _cd4_counts(2)),
    "Nowcast": (
        outbreak_model,
        lambda: bh.datasets.load("simulated_outbreak"),
        lambda: bh.datasets.load("simulated_outbreak").eval("cases = 2 * cases"),
    ),
}


def monthly_counts(periods: int) -> pd.DataFrame:
    """Simulated: an early wave that peaks near 1,000 infections a month, then a plateau."""
    edges, place = 1980 + np.arange(periods + 1) / 12, np.linspace(0, 1, periods)
    infections = 1000 * np.exp(-(((place - 0.25) / 0.12) ** 2)) + 300 / (1 + np.exp(20 * (0.3 - place)))
    design = counts_model(pd.DataFrame({"start": edges[:-1], "end": edges[1:], "diagnoses": 0}))
    return design.simulate({"infections": infections}, seed=1)


# Simulated studies with times on no lattice, so that no two rows share any work


def distinct_cases(rows: int) -> bh.PoissonPlane:
    rng = np.random.default_rng(1)
    origin, delay = ORIGINS_UNTIL * rng.power(2, 4 * rows), 3 * rng.weibull(2, 4 * rows)
    table = pd.DataFrame({"infection": origin, "induction": delay})
    return plane_model(table[origin + delay < OBSERVED_UNTIL].head(rows))


def distinct_windows(rows: int) -> bh.DoublyCensored:
    rng = np.random.default_rng(1)
    first, width, gap = rng.uniform(0, 5, rows), rng.uniform(0.2, 2, rows), rng.uniform(0.2, 1, rows)
    event = first + width * rng.random(rows) + 8 * rng.weibull(2, rows)
    # Each subject's visits, and the last of them, are set without regard to the event.
    end = rng.uniform(12, 15, rows)
    left = np.minimum(end - gap * np.ceil((end - event) / gap), end)
    table = pd.DataFrame({"last_negative": first, "first_positive": first + width, "last_alive": left})
    return windows_model(table.assign(dead_by=np.where(event <= end, left + gap, np.nan)))


def regression_table(rows: int) -> pd.DataFrame:
    """Known origins, visits at each subject's own pace, and a Weibull delay that three covariates stretch."""
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["a", "b", "c"]).eval("c = 1.0 * (c > 0)")
    event = 5 * np.exp(table.to_numpy() @ [0.3, -0.2, 0.5]) * rng.weibull(1.5, rows)
    gap, end = rng.uniform(0.5, 1.5, rows), rng.uniform(6, 12, rows)
    well = np.minimum(end - gap * np.ceil((end - event) / gap), end)
    return table.assign(origin=0.0, well=np.maximum(well, 0), ill=np.where(event <= end, well + gap, np.nan))


def distinct_visits(rows: int) -> bh.StagedMarkov:
    """Three states and four moves. A row is an interval between visits, and a subject has four."""
    rng, subjects = np.random.default_rng(1), rows // 4
    roots, vectors = np.linalg.eigh([[-0.3, 0.3, 0], [0.3, -0.5, 0.2], [0, 0.2, -0.2]])
    gaps, states = rng.uniform(0.2, 3, (5, subjects)), [np.zeros(subjects, int)]
    for gap in gaps[1:]:
        chances = (vectors[states[-1]] * np.exp(gap[:, None] * roots)) @ vectors.T
        states.append((chances.cumsum(axis=1)[:, :2] < rng.random((subjects, 1))).sum(axis=1))
    columns = {"subject": np.tile(np.arange(subjects), 5), "time": gaps.cumsum(axis=0).ravel()}
    table = pd.DataFrame(columns | {"state": np.concatenate(states) + 1})
    return bh.StagedMarkov(table, "subject", "time", "state", transitions=[(1, 2), (2, 1), (2, 3), (3, 2)])
