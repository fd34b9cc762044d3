"""Small studies that hold every model and each main option. Every outcome in them is simulated afresh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly
from tests.simulated_outbreaks import steady_outbreak

between = bh.Prior.between


@dataclass(frozen=True)
class Design:
    """`build` takes the priors. Ranks use `priors`, which give lifelike studies; `truth` uses the defaults."""

    options: str
    about: str
    build: Callable[..., Any]
    priors: dict[str, bh.Prior]
    truth: dict[str, Any]
    #: How many studies are drawn from the priors, and as many at the fixed truth.
    replicates: int = 80

    def model(self, default_priors: bool = False) -> Any:
        with quietly():
            return self.build(priors=None if default_priors else self.priors)


def _simulated(columns: Any) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    table.attrs = {"simulated": True, "unit": "years"}
    return table


def _windows(count: int = 80) -> pd.DataFrame:
    """Two-year windows of infection, and yearly visits until year 8."""
    rng = np.random.default_rng(0)
    negative = rng.integers(0, 3, count)
    well = negative + rng.integers(1, 9, count)
    times = {"negative": negative, "positive": negative + 2, "well": np.minimum(well, 8)}
    times["ill"] = np.where(well < 8, well + 1, np.nan)
    return _simulated(
        times | {"older": np.arange(count) % 2, "site": np.arange(count) % 4, "clinic": np.arange(count) // 8}
    )


def _delays(table: pd.DataFrame, **arguments: Any) -> Callable[..., Any]:
    return partial(
        bh.DoublyCensored, table, **{"origin": ("negative", "positive"), "event": ("well", "ill")} | arguments
    )


def _panel(model: type, visits: list[int], states: list[int], **arguments: Any) -> Callable[..., Any]:
    rows = [(person, person % 2, *visit) for person in range(80) for visit in zip(visits, states, strict=True)]
    table = _simulated(pd.DataFrame(rows, columns=["person", "older", "time", "stage"]))
    return partial(model, table, subject="person", time="time", state="stage", **arguments)


def _cd4(**arguments: Any) -> Any:
    return bh.CD4BackCalculation(_simulated(bh.datasets.load("cd4_surveillance").tail(8)), **arguments)


def _nowcast(priors: dict[str, bh.Prior] | None, sampled: bool = False) -> Any:
    """A prior on one of the effects' standard deviations has them all `sampled`. This one is its default."""
    if sampled:
        priors = {"effect_sd[cohort]": bh.Prior("LogNormal", mu=np.log(0.1), sigma=0.7), **(priors or {})}
    table = steady_outbreak(0, days=28, rate=40, mean_delay=2)
    columns = {"origin": "onset", "event": "reported", "weight": "cases"}
    return bh.Nowcast(table, **columns, now="2024-03-31", max_delay=5, history=21, priors=priors)


_CASES = _simulated({"infection": [1.0, 3.5, 6.2], "induction": [4.1, 2.3, 1.2]})
_COUNTS = _simulated({"start": np.arange(12.0), "end": np.arange(1.0, 13), "diagnoses": 30})
_MEDIAN, _SHAPE, _RATIO = between(3, 8), between(1.2, 3.5), between(0.5, 2)
_NOWCAST = Design(
    "",
    "21 days of counts, reported within 5 days. The effects' standard deviations are drawn from their "
    "priors too, though each fit holds them at values of its own. The fixed truth grows by 3% a day.",
    _nowcast,
    {"level": between(15, 150), "overdispersion": between(0.05, 0.4)},
    {"level": 60, "trend": 0.03 * np.arange(-20, 0), "delay": [-1.5, -0.5, -0.2, 0, 0], "overdispersion": 0.15},
)

DESIGNS = {
    "PoissonPlane": Design(
        "truncation",
        "About 80 cases with origins over 7.5 years, seen until 8.5, with exponential growth and a Weibull delay.",
        partial(bh.PoissonPlane, _CASES, "infection", "induction", observed_until=8.5, origins_until=7.5),
        {
            "expected_cases": between(30, 200),
            "growth_rate": between(0, 0.8),
            "median": between(1.5, 12),
            "shape": _SHAPE,
        },
        {"expected_cases": 80, "growth_rate": 0.5, "shape": 2.2, "median": 3.5},
    ),
    "DoublyCensored": Design(
        "truncation, covariate",
        "Subjects with two-year windows of infection and yearly visits, who are in the study only if ill by year 8. "
        "The delay is Gompertz, and half of them are older.",
        _delays(_windows(120).dropna(), observed_until=8, covariates=["older"]),
        {"shape": between(0.3, 0.8), "rate": between(0.06, 0.25), "hazard_ratio": _RATIO},
        {"shape": 0.5, "rate": 0.15, "hazard_ratio[older]": 1.5},
    ),
    "spline": Design(
        "spline",
        "80 subjects with known dates of infection and yearly visits until year 8. The spline has three knots.",
        _delays(_windows(), origin="negative", family="spline", knots=[2, 4, 7]),
        {"median": _MEDIAN, "shape": _SHAPE},
        {"median": 5, "local_shape": [2.5, 1.5]},
    ),
    "pooling": Design(
        "pooling",
        "80 subjects with windows of infection, in four sites with exponential delays. The MLE does not pool.",
        _delays(_windows(), family="exponential", by="site", pool=True),
        {"median": _MEDIAN},
        {f"median[{site}]": median for site, median in enumerate([3.5, 4.5, 5.5, 7])},
    ),
    "group-effects": Design(
        "group effects",
        "80 subjects with known dates of infection, in ten clinics that each have an effect on a Weibull delay.",
        _delays(_windows(), origin="negative", family="weibull", group_effects="clinic"),
        {"median": _MEDIAN, "shape": _SHAPE, "group_sd": between(0.1, 0.6)},
        {"median": 5, "shape": 2, "group_sd[clinic]": 0.3},
    ),
    "StagedMarkov": Design(
        "hidden stages, covariate",
        "80 subjects seen at years 0, 1, 2, 4 and 6, with two stages that may be misread, and an exactly dated death. "
        "Half of them are older.",
        _panel(
            bh.StagedMarkov,
            [0, 1, 2, 4, 6],
            [1, 1, 2, 1, 2],
            transitions=[(1, 2), (1, 3), (2, 3)],
            exact_entry=[3],
            misclassification=[(1, 2), (2, 1)],
            covariates={(1, 2): ["older"]},
        ),
        {"rate": between(0.04, 0.4), "hazard_ratio": _RATIO, "misclassification": between(0.03, 0.25)},
        {"rate": [0.3, 0.05, 0.2], "hazard_ratio": 1.5, "misclassification": [0.1, 0.1]},
    ),
    "CompetingMortality": Design(
        "",
        "80 subjects seen every two years until year 8, with Weibull stage hazards and a constant rate of other death.",
        _panel(bh.CompetingMortality, [0, 2, 4, 6, 8], [1, 1, 1, 2, 2]),
        {"rate": between(0.08, 0.4), "shape": between(0.8, 1.8), "death_rate": between(0.01, 0.1)},
        {"rate[1->2]": 0.2, "rate[2->3]": 0.25, "shape": 1.2, "death_rate": 0.03},
    ),
    "Nowcast": _NOWCAST,
    "effect-sd": replace(
        _NOWCAST,
        options="`effect_sd` sampled",
        about="The same, but the posterior samples those standard deviations.",
        build=partial(_nowcast, sampled=True),
    ),
    "BackCalculation": Design(
        "",
        "12 yearly counts, a known Weibull(2, 4) incubation and a first-order walk. The fixed truth rises and falls.",
        partial(bh.BackCalculation, _COUNTS, "start", "end", "diagnoses", incubation=bh.Weibull(shape=2, scale=4)),
        {"expected_cases": between(100, 2000), "walk_scale": between(0.15, 0.8)},
        {"infections": [10, 25, 60, 110, 140, 120, 85, 60, 45, 38, 34, 32]},
    ),
    "CD4BackCalculation": Design(
        "",
        "8 years of counts from mid-epidemic, some with no CD4 count. "
        "[Its own page](cd4-back-calculation.md#coverage) has coverage in epidemics of other shapes.",
        _cd4,
        {"infection_level": between(50, 2000), "growth_rate": between(-0.1, 0.1), "walk_scale": between(0.02, 0.15)},
        {
            "infections": [420, 400, 370, 330, 300, 280, 270, 265],
            "diagnosis_rate": [0.2, 0.25, 0.3, 0.6],
            "undiagnosed_at_start": [100, 680, 300, 270, 75, 3],
        },
    ),
}
