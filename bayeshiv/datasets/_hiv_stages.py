"""A simulated cohort with the rates and the two-cohort design of Longini et al. (1989)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

SOURCE = (
    "Simulated at the rates, and after the design, of Longini et al. (1989), Statistics in Medicine 8. "
    "The real records were never published."
)
#: The paper's Table II, per month: out of stages 1 to 4.
RATES = np.array([0.4571, 0.0190, 0.0159, 0.0424])
DEAD, TWO_OR_THREE = 5, 23


def _history(rng: np.random.RandomState, first: int, visits: np.ndarray, staged_until: float) -> Iterator[tuple]:
    """Times and records. Deaths are dated; after `staged_until` a visit tells only whether AIDS has begun."""
    moves = np.cumsum(rng.exponential(1 / RATES[first - 1 :]))
    death = np.ceil(moves[-1] * 100) / 100
    for time in np.unique(np.round(visits, 2)):
        if time >= death:
            yield death, DEAD
            return
        stage = first + int(np.sum(moves[:-1] <= time))
        yield time, TWO_OR_THREE if time > staged_until and stage in (2, 3) else stage


def build() -> pd.DataFrame:
    """Times are months from a transfusion (stage 1), or from the first positive sample in San Francisco (stage 2).

    The cohorts' sizes and mean follow-up are the paper's. It gives no visit times, so those are made up.
    """
    # NumPy promises that this generator's stream never changes, so the data set is the same everywhere.
    rng, rows = np.random.RandomState(1989), []
    for subject in range(1, 604):
        if subject <= 90:
            cohort, first, staged_until = "transfusion", 1, np.inf
            early = rng.uniform(0.5, 6, size=rng.binomial(1, 0.5))
            visits = np.concatenate([[0], early, rng.uniform(18, 61) * np.array([0.5, 1])])
        else:
            cohort, first, length = "San Francisco", 2, rng.uniform(72, 108)
            visits = np.concatenate([[0], np.sort(rng.uniform(6, length - 6, size=3)), [length]])
            staged_until = length - 30 if rng.uniform() < 0.6 else np.inf
        rows += [(subject, *record, cohort) for record in _history(rng, first, visits, staged_until)]
    table = pd.DataFrame(rows, columns=["subject", "time", "state", "cohort"])
    table.attrs = {"source": SOURCE, "unit": "months", "simulated": True}
    return table
