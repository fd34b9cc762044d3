import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh


@pytest.fixture(scope="session")
def windows():
    """A model from rows of (origin's left, origin's right, event's left, event's right) and further columns."""

    def make(rows, columns=None, **arguments):
        table = pd.DataFrame(np.array(rows, dtype=float), columns=["a", "b", "l", "r"]).assign(**(columns or {}))
        return bh.DoublyCensored(table, origin=("a", "b"), event=("l", "r"), **arguments)

    return make


@pytest.fixture(scope="session")
def masaka():
    def make(table=None, **arguments):
        table = bh.datasets.load("masaka") if table is None else table
        return bh.DoublyCensored(table, ("last_negative", "first_positive"), ("last_alive", "dead_by"), **arguments)

    return make


@pytest.fixture(scope="session")
def haemophilia(public):
    """Inclusive half-year numbers become windows in years."""

    def make(infected_only=True, **arguments):
        raw = public("haemophilia")
        times = (raw[["L.Y", "R.Y", "L.Z", "R.Z"]] - [1, 0, 1, 0]) / 2
        table = times.assign(group=raw["group"])[raw["R.Y"].notna() | (not infected_only)]
        return bh.DoublyCensored(table, ("L.Y", "R.Y"), ("L.Z", "R.Z"), unit="years", **arguments)

    return make


@pytest.fixture(scope="session")
def cohort(windows):
    """A simulated design: origin windows one or two long, and events seen at visits half a unit apart until 9."""

    def make(size, censored=True, **arguments):
        rng = np.random.default_rng(size)
        first = rng.integers(0, 4, size).astype(float)
        rows = np.column_stack([first, first + rng.integers(1, 3, size), first + 2, first + 2.5])
        if censored:
            rows[::3, 2:] = 9, np.inf
        columns = {"x": rng.normal(size=size).round(1), "g": rng.choice(["p", "q"], size), "enters": first + 1.5}
        columns["late"] = first + 2
        return windows(rows, columns, **arguments)

    return make
