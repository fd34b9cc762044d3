"""Simulated national HIV surveillance, made by following each person from infection."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

SOURCE = (
    "Simulated person by person, for no real country, with the natural history of the ECDC HIV Modelling Tool. "
    "The columns named true_ hold what surveillance cannot see."
)
#: In years: primary infection, the four CD4 stages, and with AIDS the time to diagnosis and that to death.
PRIMARY, STAYS, WITH_AIDS = 2.9 / 12, (6.37, 2.86, 3.54, 2.30), (1 / 12, 1.89)
ENTRY = (0.58, 0.23, 0.16, 0.03)
_STRATA = ("cd4_500", "cd4_350", "cd4_200", "cd4_0")


@dataclass(frozen=True, eq=False)
class People:
    """Each person's times. `diagnosed` is inf for those who die first, and `stage` is 4 for a diagnosis with AIDS."""

    infected: np.ndarray
    diagnosed: np.ndarray
    stage: np.ndarray
    #: When the person stopped being undiagnosed, and when AIDS would have been diagnosed without treatment.
    left: np.ndarray
    aids: np.ndarray

    def undiagnosed(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.sort(self.infected), times) - np.searchsorted(np.sort(self.left), times)

    def counts(self, edges: np.ndarray, measured: np.ndarray | bool = True) -> pd.DataFrame:
        """The table of diagnoses. Only the `measured` have a CD4 count."""
        strata = {name: measured & (self.stage == at) for at, name in enumerate(_STRATA)}
        kinds = {"hiv": self.stage >= 0, **strata, "hiv_aids": self.stage == len(_STRATA)}
        return pd.DataFrame({name: np.histogram(self.diagnosed[own], edges)[0] for name, own in kinds.items()})


def follow(
    rng: np.random.RandomState,
    edges: np.ndarray,
    infections: np.ndarray,
    rates: np.ndarray,
    stays: tuple[float, ...] = STAYS,
) -> People:
    """Between the `edges`, so many `infections` are expected, and each stage is diagnosed at its column of `rates`."""
    period = np.repeat(np.arange(len(infections)), rng.poisson(infections))
    size, lengths = len(period), np.diff(edges)
    infected = edges[period] + lengths[period] * rng.uniform(size=size)
    now, first = infected + rng.exponential(PRIMARY, size), rng.choice(len(ENTRY), size, p=ENTRY)
    diagnosed, stage = np.full(size, np.inf), np.full(size, -1)
    for at, stay in enumerate(stays):
        hazard = np.append(0, np.cumsum((rates[:, at] + 1e-12) * lengths))
        tested = np.interp(np.interp(now, edges, hazard) + rng.exponential(size=size), hazard, edges, right=np.inf)
        now = now + (first <= at) * rng.exponential(stay, size)
        found = (first <= at) & (stage < 0) & (tested < now)
        diagnosed[found], stage[found] = tested[found], at
    noticed, death = (now + rng.exponential(mean, size) for mean in WITH_AIDS)
    late = (stage < 0) & (noticed < death)
    diagnosed[late], stage[late] = noticed[late], len(stays)
    return People(
        infected, diagnosed, stage, np.minimum(diagnosed, death), np.where(late | (stage < 0), diagnosed, now)
    )


def build() -> pd.DataFrame:
    """An epidemic with two waves. Testing begins in 1985, grows, and falls by 30% in 2020."""
    # NumPy promises that this generator's stream never changes, so the data set is the same everywhere.
    rng, years, months = np.random.RandomState(2015), np.arange(1980, 2025), np.arange(1980 * 12, 2024 * 12 + 1) / 12
    time = months[:-1] + 1 / 24
    waves = 900 * np.exp(-(((time - 1986) / 3.5) ** 2)) + 520 * np.exp(-(((time - 2008) / 9) ** 2))
    infections = (waves + 280 / (1 + np.exp(1986 - time))) / 12
    testing = np.interp(time, [1985, 1998, 2012, 2024], [0.07, 0.11, 0.24, 0.36], left=0)
    rates = np.outer(testing * np.where(time // 1 == 2020, 0.7, 1), [1, 1.2, 1.4, 1.6]) + np.outer(
        time > 1985, [0, 0, 0, 0.3]
    )
    people = follow(rng, months, infections, rates)
    measured = rng.uniform(size=len(people.stage)) < np.interp(people.diagnosed, [1985, 2005], [0.4, 0.9])
    # The diagnosed die at 9% a year until treatment comes in 1996, and at 1.2% from then on.
    hazard = np.append(0, np.cumsum(np.where(time < 1996, 0.09, 0.012) / 12))
    spent = np.interp(people.diagnosed, months, hazard) + rng.exponential(size=len(measured))
    died = np.interp(spent, hazard, months, right=np.inf)
    table = people.counts(years, measured).assign(
        deaths=np.histogram(died, years)[0],
        true_infections=np.histogram(people.infected, years)[0],
        true_undiagnosed=people.undiagnosed(years[1:]),
    )
    table.insert(0, "year", years[:-1])
    table.attrs = {"source": SOURCE, "unit": "years", "simulated": True}
    return table
