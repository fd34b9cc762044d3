"""One small study for each model. Only its design and priors matter: every outcome is simulated afresh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly

between = bh.Prior.between


@dataclass(frozen=True)
class Design:
    about: str
    build: Callable[[], Any]
    #: The fixed truth at which frequentist intervals are judged.
    truth: dict[str, Any]
    #: How many studies are drawn from the priors.
    replicates: int = 500

    def model(self) -> Any:
        with quietly():
            return self.build()


def _simulated(table: pd.DataFrame) -> pd.DataFrame:
    table.attrs = {"simulated": True, "unit": "years"}
    return table


def _plane() -> Any:
    table = _simulated(pd.DataFrame({"infection": [1.0, 3.5, 6.2], "induction": [4.1, 2.3, 1.2]}))
    priors = {
        "expected_cases": between(30, 200),
        "growth_rate": between(0, 0.8),
        "median": between(1.5, 12),
        "shape": between(1.2, 3.5),
    }
    return bh.PoissonPlane(table, "infection", "induction", observed_until=8.5, origins_until=7.5, priors=priors)


def _doubly_censored() -> Any:
    rng = np.random.default_rng(0)
    negative = rng.integers(0, 3, 80)
    well = negative + rng.integers(1, 9, 80)
    table = pd.DataFrame(
        {
            "negative": negative,
            "positive": negative + 2,
            "well": np.minimum(well, 8),
            "ill": np.where(well < 8, well + 1, np.nan),
        }
    )
    priors = {"shape": between(0.05, 0.6), "rate": between(0.01, 0.15)}
    return bh.DoublyCensored(_simulated(table), origin=("negative", "positive"), event=("well", "ill"), priors=priors)


def _panel(visits: list[float], states: list[int]) -> pd.DataFrame:
    return _simulated(
        pd.DataFrame(
            [(person, *visit) for person in range(80) for visit in zip(visits, states, strict=True)],
            columns=["person", "time", "stage"],
        )
    )


def _staged() -> Any:
    return bh.StagedMarkov(
        _panel([0, 1, 2, 4, 6], [1, 1, 2, 1, 2]),
        subject="person",
        time="time",
        state="stage",
        transitions=[(1, 2), (2, 1), (1, 3), (2, 3)],
        exact_entry=[3],
        priors={"rate": between(0.04, 0.6)},
    )


def _competing() -> Any:
    priors = {"rate": between(0.08, 0.4), "shape": between(0.8, 1.8), "death_rate": between(0.01, 0.1)}
    return bh.CompetingMortality(
        _panel([0, 2, 4, 6, 8], [1, 1, 1, 2, 2]), subject="person", time="time", state="stage", priors=priors
    )


def _back_calculation() -> Any:
    table = _simulated(pd.DataFrame({"start": np.arange(12.0), "end": np.arange(1.0, 13), "diagnoses": 30}))
    priors = {"expected_cases": between(100, 2000), "walk_scale": between(0.15, 0.8)}
    return bh.BackCalculation(
        table, "start", "end", "diagnoses", incubation=bh.Weibull(shape=2, scale=4), priors=priors
    )


def _cd4() -> Any:
    table = _simulated(bh.datasets.load("cd4_surveillance").tail(8))
    priors = {"infection_level": between(50, 2000), "growth_rate": between(-0.1, 0.1)}
    return bh.CD4BackCalculation(table, priors=priors | {"walk_scale": between(0.02, 0.15)})


DESIGNS = {
    "PoissonPlane": Design(
        (
            "The transfusion study's window: origins over 7.5 years, seen until 8.5, with exponential growth and a "
            "Weibull delay."
        ),
        _plane,
        {"expected_cases": 80, "growth_rate": 0.5, "shape": 2.2, "median": 3.5},
    ),
    "DoublyCensored": Design(
        (
            "80 subjects with two-year windows of infection, yearly visits until year 8, and a Gompertz delay. This "
            "design has more studies than the others because its first 500 alone fail (p = 0.001 for `shape`; "
            "`python -m validation --replicates 500` shows it). Their true shapes happen to lie 3.2 standard errors "
            "above the prior's middle before any fit, and exact posteriors on a grid rank them as the sampler does. "
            "Those 500 are among the studies below."
        ),
        _doubly_censored,
        {"shape": 0.35, "rate": 0.04},
        replicates=2000,
    ),
    "StagedMarkov": Design(
        "80 subjects seen at years 0, 1, 2, 4 and 6, with two reversible stages and an exactly dated death.",
        _staged,
        {"rate[1->2]": 0.3, "rate[2->1]": 0.15, "rate[1->3]": 0.05, "rate[2->3]": 0.25},
    ),
    "CompetingMortality": Design(
        "80 subjects seen every two years until year 8, with Weibull stage hazards and a constant rate of other death.",
        _competing,
        {"rate[1->2]": 0.2, "rate[2->3]": 0.25, "shape": 1.2, "death_rate": 0.03},
    ),
    "BackCalculation": Design(
        (
            "12 yearly counts, a known Weibull(2, 4) incubation and a first-order walk. The fixed truth rises, peaks "
            "and falls."
        ),
        _back_calculation,
        {"infections": [10, 25, 60, 110, 140, 120, 85, 60, 45, 38, 34, 32]},
    ),
    "CD4BackCalculation": Design(
        (
            "8 years of counts from mid-epidemic, some with no CD4 count. "
            "[Its own page](cd4-back-calculation.md#coverage) has coverage in epidemics of other shapes."
        ),
        _cd4,
        {
            "infections": [420, 400, 370, 330, 300, 280, 270, 265],
            "diagnosis_rate": [0.2, 0.25, 0.3, 0.6],
            "undiagnosed_at_start": [100, 680, 300, 270, 75, 3],
        },
    ),
}
