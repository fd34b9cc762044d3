"""The yearly AIDS diagnoses in the Netherlands that Heisterkamp et al. (2008) analyse."""

from __future__ import annotations

import pandas as pd

from ._files import bundled

SOURCE = "Dutch AIDS surveillance (RIVM), as printed in Heisterkamp et al. (2008), Statistics in Medicine 27, Table I."
_GROUPS = ["homosexual_men", "drug_users", "others"]


def build() -> pd.DataFrame:
    """A row for each period and risk group. `population` is that of the whole country, as in the paper."""
    # The printed totals are left out: in 1986 and 1987 the groups do not add up to them.
    counts = bundled("dutch_aids").melt(["start", "end", "population"], _GROUPS, "risk_group", "diagnoses")
    counts = counts[["start", "end", "risk_group", "diagnoses", "population"]]
    counts.attrs = {"source": SOURCE, "unit": "years", "simulated": False}
    return counts
