"""Simulated outbreaks, made case by case and not by the nowcast's own model."""

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-04")
YOUNG_KINDS = ("late", "backlogged", "quickening", "all three")
YOUNG_MAX_DELAY = 15


def young_outbreak(kind, seed):
    """Cases that rise and fall within six weeks, as (onset, reported), and the day on which the alarm is raised.

    "late": nothing is reported before the alarm, and what is due by then comes over the next few days.
    "backlogged": from the alarm, most reports are held for four to seven days and then come at once.
    "quickening": from the alarm, delays shorten by half within two weeks.
    """
    rng = np.random.default_rng([seed, YOUNG_KINDS.index(kind)])
    peak, cases = rng.uniform(14, 26), int(np.exp(rng.uniform(np.log(400), np.log(4000))))
    onset = peak + rng.uniform(3, 5) * np.log(rng.gamma(1.5, 1 / 1.5, cases) / rng.exponential(1, cases)) * 0.8
    onset = onset[onset > 0]
    alarm = int(peak - rng.uniform(0, 6))
    work = rng.gamma(shape := rng.uniform(2, 4), rng.uniform(5, 9) / shape, len(onset))
    days = np.arange(0, 300, 0.25)
    speed = 1 + np.clip((days - alarm) / rng.uniform(5, 14), 0, 1) * (kind in ("quickening", "all three"))
    done = np.cumsum(speed) * 0.25
    reported = np.interp(np.interp(onset, days, done) + work, done, days)
    if kind in ("late", "all three"):
        reported = np.where(reported < alarm, alarm + rng.exponential(rng.uniform(0.3, 2), len(onset)), reported)
    if kind in ("backlogged", "all three"):
        start = alarm + 3 * (kind == "all three")
        end = start + rng.integers(4, 8)
        held = (reported >= start) & (reported < end) & (rng.random(len(onset)) < rng.uniform(0.5, 0.9))
        reported = np.where(held, end, reported)
    table = pd.DataFrame({"onset": onset, "reported": np.maximum(reported, onset)})
    table = table.apply(lambda column: START + pd.to_timedelta(np.floor(column), "D"))
    table.attrs = {"simulated": True}
    return table, START + pd.Timedelta(days=alarm)


NOWCAST_TIME_COLUMNS = ["onset", "reported"]


def nowcast_study():
    """Yearly counts, for the tests that every model must pass."""
    rng = np.random.default_rng(0)
    onset = np.arange(9).repeat(rng.poisson(40, 9))
    cases = pd.DataFrame({"onset": onset, "reported": onset + rng.binomial(3, 0.3, len(onset))}).query("reported < 9")
    table = cases.value_counts().sort_index().reset_index(name="cases").astype(float)
    return table, {"origin": "onset", "event": "reported", "weight": "cases", "max_delay": 3, "history": 9}


def steady_outbreak(seed, days=85, rate=60, mean_delay=3.0, moved=None):
    """Counts by onset and report. `moved(onset, reported, rng)` may change the cases' days of report; 0 is a Monday."""
    rng = np.random.default_rng(seed)
    onset = np.arange(days).repeat(rng.poisson(rate, days))
    reported = (onset + rng.random(len(onset)) + rng.gamma(2, mean_delay / 2, len(onset))).astype(int)
    table = pd.DataFrame({"onset": onset, "reported": moved(onset, reported, rng) if moved else reported})
    table = table.apply(lambda column: START + pd.to_timedelta(column, "D"))
    table = table.value_counts().sort_index().reset_index(name="cases")
    table.attrs = {"simulated": True}
    return table
