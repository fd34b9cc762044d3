"""The 154 seroconverters of the Masaka cohort, rebuilt from the yearly counts of Polakow, Dunne and Whitworth."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ._files import bundled

SOURCE = (
    "Masaka cohort, Uganda: rebuilt from the yearly counts in Table 1 of Polakow, Dunne and Whitworth. "
    "These are not the individual records, which were never published."
)


def expand(counts: pd.DataFrame) -> pd.DataFrame:
    """A row for each subject of one column of the paper's Table 1.

    Times are years from the last negative test. The paper counts years from the middle of the two-year
    seroconversion window, so a death in its year k lies in (k, k + 1].
    """
    died = np.repeat(counts["year"].to_numpy(dtype=float), counts["deaths"])
    survivors = np.ones(counts["cohort_size"].iloc[0] - len(died))
    return pd.DataFrame(
        {
            "last_negative": 0.0,
            "first_positive": 2.0,
            "last_alive": np.concatenate([died, survivors * (counts["year"].max() + 1)]),
            "dead_by": np.concatenate([died + 1, survivors * np.nan]),
            "age_group": counts["age_group"].iloc[0],
        }
    )


def build() -> pd.DataFrame:
    """The three age groups. The paper's pooled column differs from their sum year by year, and is left out."""
    groups = bundled("masaka").query("age_group != 'all'").groupby("age_group")
    cohort = pd.concat([expand(counts) for _, counts in groups], ignore_index=True)
    cohort.attrs = {"source": SOURCE, "unit": "years", "simulated": False}
    return cohort
