from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "data" / "public"


@pytest.fixture(scope="session")
def public():
    """Read a public data set that this project may not redistribute, or skip the test."""

    def read(name):
        path = PUBLIC / f"{name}.csv"
        if not path.is_file():
            pytest.skip(f"{name}.csv is not in ../shared/data/public")
        return pd.read_csv(path)

    return read


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
