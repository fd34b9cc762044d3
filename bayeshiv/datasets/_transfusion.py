"""The 295 cases of transfusion-related AIDS that Kalbfleisch and Lawless (1989) analyse."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ._files import bundled

SOURCE = "US Centers for Disease Control, as printed in Kalbfleisch and Lawless (1989), JASA 84, Table 1."


def build() -> pd.DataFrame:
    """Times are years from the start of 1978, with each transfusion in the middle of its month."""
    raw = bundled("transfusion")
    age = raw["age_plus_one"]
    cases = pd.DataFrame(
        {
            # The paper's table note calls January 1978 month 1, but its results follow only from month 0.
            "infection": (raw["infection_month"] + 0.5) / 12,
            "induction": np.maximum(raw["induction_months"], 0.5) / 12,
            "age_group": np.select([age <= 5, age <= 60], ["children", "adults"], "elderly"),
        }
    ).join(raw)
    cases.attrs = {"source": SOURCE, "unit": "years", "simulated": False}
    return cases
