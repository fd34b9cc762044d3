"""The tables that ship with the package."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def bundled(name: str) -> pd.DataFrame:
    with (resources.files(__package__) / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
