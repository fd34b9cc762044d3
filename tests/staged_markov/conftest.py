import warnings

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh

CAV = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]


@pytest.fixture(autouse=True)
def _notes_are_read_from_fits():
    with warnings.catch_warnings(action="ignore", category=bh.NoteWarning):
        yield


@pytest.fixture(scope="session")
def table():
    """A table from histories, each a list of (time, state)."""

    def make(*histories):
        rows = [(subject, *row) for subject, history in enumerate(histories, 1) for row in history]
        return pd.DataFrame(rows, columns=["subject", "time", "state"])

    return make


@pytest.fixture(scope="session")
def cohort():
    """A simulated table from `arguments` at `values`, with `age` changing over time and a fixed `sex`."""

    def make(values, subjects=300, visits=6, seed=1, **arguments):
        rng = np.random.default_rng(seed)
        times = np.cumsum(rng.uniform(0.5, 1.5, (subjects, visits)), axis=1)
        times -= times[:, :1]
        frame = pd.DataFrame(
            {
                "subject": np.repeat(np.arange(subjects), visits),
                "time": times.ravel(),
                "state": arguments["transitions"][0][0],
                "age": (rng.normal(40, 8, (subjects, 1)) + times).ravel(),
                "sex": np.repeat(rng.choice(["F", "M"], subjects), visits),
            }
        )
        return bh.StagedMarkov(frame, **arguments).simulate(values, seed=seed)

    return make


@pytest.fixture(scope="session")
def cav(public):
    def make(data=None, **changes):
        arguments = {"subject": "PTNUM", "time": "years", "state": "state", "transitions": CAV, "exact_entry": [4]}
        return bh.StagedMarkov(public("cav") if data is None else data, **(arguments | changes))

    return make


@pytest.fixture(scope="session")
def stages():
    def make(data=None, **changes):
        arguments = {"transitions": [(1, 2), (2, 3), (3, 4), (4, 5)], "exact_entry": [5], "endpoint": 4}
        arguments |= {"state_sets": {23: [2, 3]}} | changes
        return bh.StagedMarkov(bh.datasets.load("hiv_stages") if data is None else data, **arguments)

    return make
