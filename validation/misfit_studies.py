"""Simulated studies under right and wrong models. They are made person by person, with no code of the package.

Each simulator takes a generator and gives the table, the model's arguments, and the true value of the headline.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd

type Study = tuple[pd.DataFrame, dict, float]
type Draw = Callable[[np.random.Generator, int], np.ndarray]

#: Each has a median near 4.
DELAYS: dict[str, Draw] = {
    "weibull": lambda rng, n: 4.8 * rng.weibull(2, n),
    "lognormal": lambda rng, n: 4 * rng.lognormal(0, 0.6, n),
    "gamma": lambda rng, n: rng.gamma(3, 1.5, n),
    "loglogistic": lambda rng, n: 4 * np.exp(rng.logistic(0, 0.35, n)),
    "mixed": lambda rng, n: np.where(rng.random(n) < 0.25, 1.2, 5.5) * rng.weibull(2.5, n),
    "frail": lambda rng, n: 4.2 * rng.weibull(2, n) / np.sqrt(rng.gamma(1, 1, n)),
}


@cache
def _median(delay: str) -> float:
    return float(np.median(DELAYS[delay](np.random.default_rng(0), 2_000_000)))


def cohort(
    rng: np.random.Generator,
    n: int,
    delay: str = "weibull",
    family: str = "weibull",
    drift: float = 0.0,
    seen: str = "censored",
    stated: bool = True,
    effect: float = 0.0,
) -> Study:
    """Yearly tests for the origin, and half-yearly visits. `drift` is the change in the log delay over the origins."""
    origin, x = rng.uniform(0, 8, n), rng.normal(size=n)
    event = origin + DELAYS[delay](rng, n) * np.exp(drift * (origin / 8 - 0.5) + effect * x)
    test, visit = (
        step * (np.floor(time / step + (phase := rng.random(n))) - phase) for time, step in ((origin, 1), (event, 0.5))
    )
    table = pd.DataFrame({"negative": test, "positive": test + 1, "well": visit, "ill": visit + 0.5, "x": x})
    arguments = {"origin": ("negative", "positive"), "event": ("well", "ill"), "family": family}
    if seen == "censored":
        late = table["ill"] > 10
        table.loc[late, "well"] -= 0.5 * np.ceil((table["well"] - 10) / 0.5).clip(lower=0)
        table.loc[late, "ill"] = np.nan
    else:
        table = table.assign(ill=event)[event <= 11]
        arguments |= {"event": "ill"} | ({"observed_until": 11} if stated else {})
    return table, arguments | ({"covariates": ["x"]} if effect else {}), _median(delay)


def followed(
    rng: np.random.Generator, n: int, years: float, gap: float = 0.0, entry: float = 0.0, delay: str = "weibull"
) -> Study:
    """Known origins. Subjects join by `entry`, leave within `years` of that, and are timed or seen at each `gap`."""
    event, joined = DELAYS[delay](rng, 8 * n), rng.uniform(0, entry, 8 * n)
    event, joined = (own[event > joined][:n] for own in (event, joined))
    well, ill, last = event, event, joined + rng.uniform(0, years, n)
    if gap:
        phase = rng.random(n)
        ill, last = (gap * (np.ceil(time / gap + phase) - phase) for time in (event, last))
        well = np.maximum(ill - gap, joined)
    table = pd.DataFrame({"origin": 0.0, "joined": joined, "well": well, "ill": ill})
    table.loc[ill > last, ["well", "ill"]] = np.column_stack([last, np.full(n, np.nan)])[ill > last]
    arguments = {"origin": "origin", "event": ("well", "ill"), "family": "weibull"}
    return table, arguments | ({"entry": "joined"} if entry else {}), _median(delay)


def plane(
    rng: np.random.Generator,
    n: int,
    delay: str = "weibull",
    drift: float = 0.0,
    origins: str = "growing",
    noise: float = 0.0,
    batches: float = 0.0,
    **arguments: object,
) -> Study:
    """Origins over 12 years. `noise` is the spread of a factor on each cell, and `batches` on each period's events."""
    size = 4 * n if noise or batches else n
    origin = {
        "growing": np.log1p(rng.random(size) * np.expm1(0.15 * 12)) / 0.15,
        "peaked": 12 * rng.beta(2.5, 2, size),
        "levelling": 12 * rng.beta(1.5, 1.1, size),
    }[origins][: rng.binomial(size, 0.97)]
    wait = DELAYS[delay](rng, len(origin)) * np.exp(drift * (origin / 12 - 0.5))
    table = pd.DataFrame({"origin": origin, "event": origin + wait}).query("event <= 12")
    if noise or batches:
        first, second = (np.floor(table[name] / 0.5).astype(int) for name in table)
        factor = rng.gamma(1 / (noise + batches) ** 2, (noise + batches) ** 2, (25, 25))[first * bool(noise), second]
        table = table[rng.random(len(table)) < factor / 4]
    return table, {"origin": "origin", "event": "event", "observed_until": 12, **arguments}, _median(delay)


def _stays(rng: np.random.Generator, n: int, shape: float, frailty: float, power: float) -> np.ndarray:
    """The times of three moves. Stays are Weibull with that `shape`, on the clock t^power."""
    stays = rng.weibull(shape, (n, 3)) * [2.5, 3, 2] * np.exp(frailty * rng.normal(size=(n, 1)))
    return 6 * (np.cumsum(stays, axis=1) / 6) ** (1 / power)


@cache
def _staged_median(*truth: float) -> float:
    return float(np.median(_stays(np.random.default_rng(0), 1_000_000, *truth)[:, -1]))


def _visits(rng: np.random.Generator, moves: np.ndarray, final: np.ndarray, years: float) -> pd.DataFrame:
    """About yearly. The last move is timed, and leads to the state `final`."""
    n, count = len(moves), int(years) + 1
    times = (np.arange(count) + rng.uniform(-0.2, 0.2, (n, count))) * (np.arange(count) > 0)
    states = 1 + (times[:, :, None] >= moves[:, None, :]).sum(axis=2)
    subject, visit = np.nonzero(times < moves[:, -1:])
    ended = np.flatnonzero(moves[:, -1] <= times[:, -1])
    columns = {
        "subject": np.append(subject, ended),
        "time": np.append(times[subject, visit], moves[ended, -1]),
        "state": np.append(states[subject, visit], final[ended]),
    }
    return pd.DataFrame(columns)


def staged(
    rng: np.random.Generator,
    n: int,
    shape: float = 1.0,
    frailty: float = 0.0,
    power: float = 1.0,
    misread: float = 0.0,
    years: float = 6,
    **arguments: object,
) -> Study:
    table = _visits(rng, _stays(rng, n, shape, frailty, power), np.full(n, 4), years)
    if misread:
        wrong = (rng.random(len(table)) < misread) & table["state"].isin([1, 2]) & (table["time"] > 0)
        table.loc[wrong, "state"] = 3 - table["state"]
        arguments["misclassification"] = [(1, 2), (2, 1)]
    arguments |= {"transitions": [(1, 2), (2, 3), (3, 4)], "exact_entry": [4]}
    return table, arguments, _staged_median(shape, frailty, power)


def _courses(rng: np.random.Generator, n: int, shape: float, frailty: float, ageing: float) -> tuple[np.ndarray, ...]:
    """The times of ARC, of AIDS and of another death."""
    stays = rng.weibull(shape, (n, 2)) * [1, 0.7] * np.exp(frailty * rng.normal(size=(n, 1)))
    arc, aids = (4.5 * np.cumsum(stays, axis=1) ** (1 / 1.3)).T
    return arc, aids, rng.weibull(ageing, n) * 8 / 0.3 ** (1 / ageing)


@cache
def _death_first(*truth: float) -> float:
    _, aids, death = _courses(np.random.default_rng(0), 1_000_000, *truth)
    return float(np.mean(death < aids))


def competing(
    rng: np.random.Generator, n: int, shape: float = 1.0, frailty: float = 0.0, ageing: float = 1.0, **arguments: object
) -> Study:
    arc, aids, death = _courses(rng, n, shape, frailty, ageing)
    moves = np.column_stack([arc, np.minimum(aids, death)])
    return _visits(rng, moves, 3 + (death < aids), 6), arguments, _death_first(shape, frailty, ageing)


def _noisy(
    rng: np.random.Generator, times: np.ndarray, edges: np.ndarray, noise: float, runs: float = 0.0
) -> np.ndarray:
    """Which of twice too many diagnoses are kept, at a chance for each period that strays by `noise`."""
    factor = rng.normal(size=len(edges) + 1)
    for at in range(1, len(factor)):
        factor[at] = runs * factor[at - 1] + np.sqrt(1 - runs**2) * factor[at]
    return rng.random(len(times)) < np.exp(noise * factor - noise**2 / 2)[np.searchsorted(edges, times)] / 2


def diagnoses(
    rng: np.random.Generator,
    n: int,
    scale: float = 6.0,
    noise: float = 0.0,
    runs: float = 0.0,
    unreported: float = 0.0,
    treated: float = 0.0,
    step: float = 1.0,
    **arguments: object,
) -> Study:
    """Twenty years of an epidemic that peaks and levels off. A share is `treated` from year 14, and never diagnosed."""
    count = rng.poisson(2 * n)
    infected = np.where(rng.random(count) < 0.5, rng.gamma(6, 1.1, count), 20 * rng.beta(1.7, 1, count))
    times, edges = infected + scale * rng.weibull(2, count), np.arange(0, 20.001, step)
    kept = _noisy(rng, times, edges, noise, runs) & ((times < 14) | (rng.random(count) > treated))
    kept &= rng.random(count) > unreported * 0.3 ** np.floor(np.clip(20 - times, 0, 20))
    table = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "count": np.histogram(times[kept], edges)[0]})
    given = {
        "start": "start",
        "end": "end",
        "count": "count",
        "incubation": {"family": "weibull", "shape": 2, "scale": 6},
    }
    return table, given | arguments, float(np.sum(infected <= 20)) / 2


def surveillance(
    rng: np.random.Generator,
    n: int,
    pace: float = 1.0,
    noise: float = 0.0,
    unreported: float = 0.0,
    dip: float = 0.0,
    ill_first: float = 0.0,
    **arguments: object,
) -> Study:
    """Thirty years of diagnoses by CD4 stage, under the natural history of van Sighem et al. (2015) times `pace`.

    Testing falls by `dip` in year 27. With `ill_first`, that share of the two upper strata have no CD4 count.
    """
    count, edges = rng.poisson(2 * n), np.arange(31.0)
    infected = np.where(rng.random(count) < 0.35, rng.gamma(8, 1, count), 30 * rng.beta(1.6, 1, count))
    now, first = infected + rng.exponential(0.24, count), rng.choice(4, count, p=[0.58, 0.23, 0.16, 0.03])
    diagnosed, stage = np.full(count, np.inf), np.full(count, 4)
    testing = (0.08 + 0.006 * edges[:-1]) * (1 - dip * (edges[:-1] == 27))
    for at, stay in enumerate(np.array([6.37, 2.86, 3.54, 2.30]) / pace):
        hazard = np.append(0, np.cumsum(testing * 1.2**at + 0.3 * (at == 3)))
        tested = np.interp(np.interp(now, edges, hazard) + rng.exponential(size=count), hazard, edges, right=np.inf)
        now = now + (first <= at) * rng.exponential(stay, count)
        found = (first <= at) & (stage == 4) & (tested < now)
        diagnosed[found], stage[found] = tested[found], at
    diagnosed = np.where(stage == 4, now + rng.exponential(1 / 12, count), diagnosed)
    kept = _noisy(rng, diagnosed, edges, noise) & (
        rng.random(count) > unreported * 0.3 ** np.floor(np.clip(30 - diagnosed, 0, 20))
    )
    measured = rng.random(count) < 0.8 * (1 - ill_first * (stage < 2))
    kinds = {f"cd4_{at}": measured & (stage == at) for at in range(4)} | {"hiv": stage >= 0, "hiv_aids": stage == 4}
    table = pd.DataFrame({name: np.histogram(diagnosed[own & kept], edges)[0] for name, own in kinds.items()})
    given = {"cd4": list(kinds)[:4], **arguments}
    return table.assign(year=1994 + edges[:-1]), given, float(np.sum((infected <= 30) & (diagnosed > 30))) / 2


def outbreak(
    rng: np.random.Generator,
    n: int,
    quicker: float = 1.0,
    held: float = 0.0,
    sources: float = 0.0,
    reshaped: float = 1.0,
) -> Study:
    """Seventy days with about `n` cases each. The headline is the last week's cases reported within 14 days.

    In the last ten days delays are divided by `quicker`, or their gamma shape is multiplied by `reshaped`. Three
    sources each hold their reports for five days at a time, with that chance. `sources` varies each day's delays.
    """
    onset = np.arange(70).repeat(rng.poisson(n * np.exp(0.4 * np.sin(np.arange(70) / 12 + rng.uniform(0, 6)))))
    shape = np.where(onset >= 60, 2 * reshaped, 2)
    wait = (
        rng.gamma(shape, 4 / shape) / np.where(onset >= 60, quicker, 1) * np.exp(sources * rng.normal(size=70))[onset]
    )
    reported, source = (onset + rng.random(len(onset)) + wait).astype(int), rng.integers(3, size=len(onset))
    spell = (reported + 2 * source) // 5
    holds = rng.random((3, spell.max() + 1)) < held
    reported = np.where(holds[source, spell], 5 * spell + 4 - 2 * source, reported)
    table = pd.DataFrame({"onset": onset, "reported": reported}).query("reported < 70")
    table = table.value_counts().reset_index(name="cases")
    given = {"origin": "onset", "event": "reported", "weight": "cases", "max_delay": 14, "now": 69}
    return table, given, float(np.sum((onset >= 63) & (reported - onset <= 14)))


_NB = {"counts": "negative_binomial"}
#: For each model: its headline, and its right and its wrong studies by name.
STUDIES: dict[str, tuple[str, dict[str, Callable[..., Study]], dict[str, Callable[..., Study]]]] = {
    "DoublyCensored": (
        "median",
        {
            "Weibull, 60": partial(cohort, n=60),
            "gamma with a covariate, 300": partial(cohort, n=300, delay="gamma", family="gamma", effect=0.2),
            "log-normal, truncated, 500": partial(cohort, n=500, delay="lognormal", family="lognormal", seen="cases"),
            "mostly censored, 400": partial(followed, n=400, years=5),
            "late entry, 200": partial(followed, n=200, years=12, entry=6),
            "visits three years apart, 300": partial(followed, n=300, years=12, gap=3),
        },
        {
            "log-normal as Weibull, 300": partial(cohort, n=300, delay="lognormal"),
            "log-normal as Weibull, 1,500": partial(cohort, n=1500, delay="lognormal"),
            "gamma as Weibull, 1,500": partial(cohort, n=1500, delay="gamma"),
            "Weibull as exponential, 150": partial(cohort, n=150, family="exponential"),
            "two kinds of subject, 400": partial(cohort, n=400, delay="mixed"),
            "gamma frailty, 800": partial(cohort, n=800, delay="frail"),
            "delay drifts by 35%, 600": partial(cohort, n=600, drift=0.3),
            "delay drifts by 80%, truncated, 800": partial(cohort, n=800, drift=0.6, seen="cases"),
            "truncation not stated, 500": partial(cohort, n=500, seen="cases", stated=False),
        },
    ),
    "PoissonPlane": (
        "median",
        {
            "exact times, 200": partial(plane, n=200),
            "half-years, 3,000": partial(plane, n=3000, step=0.5),
            "negative binomial, 3,000": partial(plane, n=3000, step=0.5, noise=0.4, **_NB),
        },
        {
            "log-normal as Weibull, 1,000": partial(plane, n=1000, delay="lognormal"),
            "gamma as Weibull, 3,000": partial(plane, n=3000, delay="gamma", step=0.5),
            "two kinds of case, 600": partial(plane, n=600, delay="mixed"),
            "delay drifts by 35%, 3,000": partial(plane, n=3000, drift=0.3, step=0.5),
            "delay drifts by −55%, 1,500": partial(plane, n=1500, drift=-0.8),
            "origins peak, 600": partial(plane, n=600, origins="peaked"),
            "origins level off, 3,000": partial(plane, n=3000, origins="levelling", step=0.5),
            "cells vary by 40%, 6,000": partial(plane, n=6000, step=0.5, noise=0.4),
            "events in batches, 6,000": partial(plane, n=6000, step=0.5, batches=0.3, **_NB),
        },
    ),
    "StagedMarkov": (
        "median",
        {
            "60": partial(staged, n=60),
            "Weibull clock, 500": partial(staged, n=500, power=1.4, clock="weibull"),
            "misread states, 250": partial(staged, n=250, misread=0.08),
        },
        {
            "stays of shape 1.3, 500": partial(staged, n=500, shape=1.3),
            "stays of shape 2, 150": partial(staged, n=150, shape=2),
            "stays of shape 0.7, 500": partial(staged, n=500, shape=0.7, years=4),
            "stays of shape 1.6, misread, 300": partial(staged, n=300, shape=1.6, misread=0.08),
            "frailty 0.5, 800": partial(staged, n=800, frailty=0.5, years=4),
            "frailty 1, 300": partial(staged, n=300, frailty=1.0, years=4),
            "clock t^1.2, 600": partial(staged, n=600, power=1.2, years=4),
            "clock t^1.6, 150": partial(staged, n=150, power=1.6, years=4),
        },
    ),
    "CompetingMortality": (
        "death_before_aids",
        {
            "100": partial(competing, n=100),
            "1,000": partial(competing, n=1000),
            "Weibull deaths, 400": partial(competing, n=400, ageing=1.3, death="weibull"),
        },
        {
            "deaths of shape 1.5, 1,000": partial(competing, n=1000, ageing=1.5),
            "deaths of shape 2.5, 600": partial(competing, n=600, ageing=2.5),
            "deaths of shape 0.6, 600": partial(competing, n=600, ageing=0.6),
            "stays of shape 1.8, 600": partial(competing, n=600, shape=1.8),
            "stays of shape 0.6, 600": partial(competing, n=600, shape=0.6),
            "frailty 1, 1,000": partial(competing, n=1000, frailty=1.0),
        },
    ),
    "BackCalculation": (
        "cumulative_infections",
        {
            "1,000": partial(diagnoses, n=1000),
            "quarters, 30,000": partial(diagnoses, n=30_000, step=0.25),
            "negative binomial, 10,000": partial(diagnoses, n=10_000, noise=0.12, **_NB),
        },
        {
            "counts vary by 8%, 10,000": partial(diagnoses, n=10_000, noise=0.08),
            "counts vary by 20%, 10,000": partial(diagnoses, n=10_000, noise=0.2),
            "runs of 12%, quarters, 10,000": partial(diagnoses, n=10_000, noise=0.12, runs=0.7, step=0.25),
            "last count 20% short, 10,000": partial(diagnoses, n=10_000, unreported=0.2),
            "last count 50% short, 3,000": partial(diagnoses, n=3000, unreported=0.5),
            "30% treated, 10,000": partial(diagnoses, n=10_000, treated=0.3),
            "50% treated, 3,000": partial(diagnoses, n=3000, treated=0.5),
            "incubation 25% shorter, 10,000": partial(diagnoses, n=10_000, scale=4.5),
        },
    ),
    "CD4BackCalculation": (
        "undiagnosed",
        {
            "2,000": partial(surveillance, n=2000),
            "Poisson, 20,000": partial(surveillance, n=20_000, counts="poisson"),
            "counts vary by 8%, 20,000": partial(surveillance, n=20_000, noise=0.08),
        },
        {
            "Poisson, counts vary by 15%, 20,000": partial(surveillance, n=20_000, noise=0.15, counts="poisson"),
            "last count 25% short, 20,000": partial(surveillance, n=20_000, unreported=0.25),
            "last count 50% short, 6,000": partial(surveillance, n=6000, unreported=0.5),
            "testing dips by 40%, 20,000": partial(surveillance, n=20_000, dip=0.4),
            "progression 60% faster, 20,000": partial(surveillance, n=20_000, pace=1.6),
            "the ill measured first, 20,000": partial(surveillance, n=20_000, ill_first=0.5),
        },
    ),
    "Nowcast": (
        "origins",
        {
            "10 a day": partial(outbreak, n=10),
            "100 a day": partial(outbreak, n=100),
            "1,000 a day": partial(outbreak, n=1000),
        },
        {
            "delays shorten by 20%, 300 a day": partial(outbreak, n=300, quicker=1.25),
            "delays halve, 100 a day": partial(outbreak, n=100, quicker=2),
            "delays double, 100 a day": partial(outbreak, n=100, quicker=0.5),
            "delays bunch, 300 a day": partial(outbreak, n=300, reshaped=3),
            "sources hold reports, 300 a day": partial(outbreak, n=300, held=0.3),
            "each day's delays vary by 30%, 300 a day": partial(outbreak, n=300, sources=0.3),
        },
    ),
}
