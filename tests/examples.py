"""A small study for each model, as (table, arguments), for the tests that every model must pass."""

from functools import cache

import numpy as np
import pandas as pd

import bayeshiv as bh
from tests import cd4_example
from tests.plane_examples import simulated_cases
from tests.simulated_outbreaks import NOWCAST_TIME_COLUMNS, nowcast_study

#: Spares PyMC the compiling of a graph that runs only a few times.
INTERPRETED = {"mode": "FAST_COMPILE"}


def _plane():
    cases = simulated_cases(90, scale=2.0).query("event <= 10").round(2).reset_index(drop=True)
    return cases[["origin", "delay"]], {"origin": "origin", "delay": "delay", "observed_until": 10.5}


def _doubly_censored():
    rng = np.random.default_rng(0)
    origin, delay = rng.uniform(0, 3, 50), 4 * rng.weibull(2, 50)
    event = np.floor(2 * (origin + delay)) / 2
    table = pd.DataFrame({"negative": np.floor(origin), "positive": np.floor(origin) + 1, "well": event.clip(max=7)})
    table["ill"] = np.where(event < 7, event + 0.5, np.nan)
    return table, {"origin": ("negative", "positive"), "event": ("well", "ill"), "family": "weibull"}


def _visits(rates):
    """Simulated yearly visits under a chain's rates; the states past 2 end follow-up."""
    rng, rows = np.random.default_rng(0), []
    for subject in range(50):
        state, clock, path = 1, 0.0, [(0.0, 1)]
        while state <= 2:
            waits = {end: rng.exponential(1 / rate) for (start, end), rate in rates.items() if start == state}
            state = min(waits, key=waits.get)
            clock += waits[state]
            path.append((clock, state))
        for time in np.arange(0, 6, 1.25):
            rows.append((f"P{subject:02d}", time, [seen for entry, seen in path if entry <= time][-1]))
            if rows[-1][-1] > 2:
                break
    return pd.DataFrame(rows, columns=["person", "time", "stage"])


_PANEL = {"subject": "person", "time": "time", "state": "stage"}


def _staged():
    return _visits({(1, 2): 0.4, (2, 3): 0.3}), _PANEL | {"transitions": [(1, 2), (2, 3)]}


def _competing():
    return _visits({(1, 2): 0.4, (2, 3): 0.3, (1, 4): 0.06, (2, 4): 0.06}), _PANEL


def _back_calculation():
    table = pd.DataFrame({"first": np.arange(8.0), "last": np.arange(1.0, 9), "cases": [1, 6, 19, 35, 52, 61, 58, 49]})
    return table, {"start": "first", "end": "last", "count": "cases", "incubation": bh.Weibull(shape=2, scale=2.5)}


_BUILDERS = {
    "PoissonPlane": _plane,
    "Nowcast": nowcast_study,
    "DoublyCensored": _doubly_censored,
    "StagedMarkov": _staged,
    "CompetingMortality": _competing,
    "BackCalculation": _back_calculation,
    "CD4BackCalculation": cd4_example.study,
}
MODELS = list(_BUILDERS)
TIME_COLUMNS = {
    "PoissonPlane": ["origin"],
    "Nowcast": NOWCAST_TIME_COLUMNS,
    "DoublyCensored": ["negative", "positive", "well", "ill"],
    "StagedMarkov": ["time"],
    "CompetingMortality": ["time"],
    "BackCalculation": ["first", "last"],
    "CD4BackCalculation": cd4_example.TIME_COLUMNS,
}


def study(name):
    table, arguments = _BUILDERS[name]()
    table.attrs = {"simulated": True}
    return table, arguments | {"unit": "years"}


def small_model(name, data=None, **changes):
    table, arguments = study(name)
    return getattr(bh, name)(table if data is None else data, **(arguments | changes))


def in_sites(name, sites=3):
    table = study(name)[0]
    if name == "BackCalculation":
        return pd.concat([table.assign(site=f"s{at}", cases=table["cases"] // (1 + 3 * at)) for at in range(sites)])
    place = table["person"].str[1:].astype(int) if "person" in table else pd.Series(table.index)
    return table.assign(site="s" + (place % sites).astype(str))


@cache
def posterior_of(name):
    return small_model(name).sample(draws=500, seed=1, progress=False)
