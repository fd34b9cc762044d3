import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh

COLUMNS = {"start": "start", "end": "end", "count": "diagnoses"}


def _build(data, **arguments):
    """A model of a table, or of a list of counts in periods of length 1 from 0."""
    if not isinstance(data, pd.DataFrame):
        starts = np.arange(len(data))
        data = pd.DataFrame({"start": starts, "end": starts + 1, "diagnoses": np.array(data, dtype=float)})
    with bh.notes.quietly():
        return bh.BackCalculation(data, **COLUMNS | {"incubation": bh.Weibull(shape=2.5, scale=11)} | arguments)


@pytest.fixture(scope="session")
def build():
    return _build


@pytest.fixture(scope="session")
def dutch():
    return bh.datasets.load("dutch_aids")


@pytest.fixture(scope="session")
def men(dutch):
    """Homosexual men before HAART."""
    return dutch.query("risk_group == 'homosexual_men' and end <= 1996")


@pytest.fixture(scope="session")
def haart():
    return {"uptake": [[1996, 0.11], [1999, 0.45]], "location": [30.1, 23.7, 20.8, 17.3], "scale": 10}


@pytest.fixture(scope="session")
def cohort_fit():
    """The MLE of a Weibull incubation, in months, from 40 simulated people followed for 15 years."""
    delay = 132 * np.random.default_rng(3).weibull(2.5, 40)
    people = pd.DataFrame(
        {"infected": 0.0, "well": np.minimum(delay, 180), "ill": np.where(delay < 180, delay, np.inf)}
    )
    return bh.DoublyCensored(people, origin="infected", event=("well", "ill"), family="weibull", unit="months").mle()


@pytest.fixture(scope="session")
def epidemic():
    """Counts from people simulated one by one, with a Weibull(2.5, 11) incubation; also the expected infections."""

    def simulate(size, seed, periods=24):
        rng, place = np.random.default_rng(seed), np.linspace(0, 1, periods)
        truth = size * (np.exp(-(((place - 0.25) / 0.15) ** 2)) + 0.3 / (1 + np.exp(20 * (0.3 - place))))
        infected = np.repeat(np.arange(periods), rng.poisson(truth))
        diagnosed = infected + rng.random(len(infected)) + 11 * rng.weibull(2.5, len(infected))
        return np.histogram(diagnosed, np.arange(periods + 1))[0], truth

    return simulate
