"""Score the nowcast against what was later reported, and write that section of docs/validation.md."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly
from tests.simulated_outbreaks import YOUNG_KINDS, YOUNG_MAX_DELAY, young_outbreak

from .tables import markdown

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = ROOT.parent / "shared" / "data" / "public" / "nowcast"
KEPT = ROOT / "results" / "validation" / "Nowcast"
HUB = pd.date_range("2021-11-22", "2022-04-29")
#: No later one of the hub's dates had a part in choosing the defaults, and no outbreak with a seed below 1000.
LAST_CHOSEN_ON = "2022-02-08"
DENGUE = pd.date_range("1992-09-07", periods=12, freq="581D")
MPOX = pd.date_range("2022-08-04", periods=10, freq="6D")
APRIL, EASTER = HUB[HUB.month == 4], ["2022-04-15", "2022-04-18"]
HEADING = "## Nowcast\n"


def _real(
    file: str, dates: pd.DatetimeIndex, horizons: int, data: Path, estimator: str, width: int = 1, **arguments: object
) -> pd.DataFrame:
    model = bh.Nowcast(data / f"{file}.csv", origin="event_date", delay="delay", weight="count", **arguments)
    return bh.backtest(model, dates, 1, estimator=estimator, horizons=range(horizons), width=width).predictions


def _young(seeds: int, _: Path, estimator: str) -> pd.DataFrame:
    parts = []
    for kind, seed in ((kind, seed) for kind in YOUNG_KINDS for seed in range(seeds)):
        cases, alarm = young_outbreak(kind, seed)
        model = bh.Nowcast(cases, origin="onset", event="reported", max_delay=YOUNG_MAX_DELAY)
        dates = [alarm + pd.Timedelta(days=days + seed % 4) for days in (2, 6, 10, 14)]
        result = bh.backtest(model, dates, 1, estimator=estimator, horizons=range(7), progress=False)
        parts.append(result.predictions.assign(level=kind, seed=seed))
    return pd.concat(parts)


_german = partial(_real, width=7, max_delay=40)
TASKS: dict[str, Callable[[Path, str], pd.DataFrame]] = {
    "germany-mle": partial(_german, "germany_covid_hosp", HUB, 29),
    "germany-posterior": partial(_german, "germany_covid_hosp", HUB[::8], 29),
    "easter-mle": partial(_german, "germany_covid_hosp", APRIL, 29, holidays=EASTER),
    "ages-mle": partial(_german, "germany_covid_hosp_by_age", HUB[::8], 29, by="group"),
    **dict.fromkeys(("dengue-mle", "dengue-posterior"), partial(_real, "dengue_puerto_rico", DENGUE, 4, max_delay=10)),
    **dict.fromkeys(("mpox-mle", "mpox-posterior"), partial(_real, "mpox_nyc", MPOX, 7, max_delay=15)),
    "young-mle": partial(_young, 10),
    "young-posterior": partial(_young, 2),
}


def predictions(data: Path, name: str) -> pd.DataFrame:
    """A finished task is read back, so an interrupted run resumes."""
    file = KEPT / f"{name}.csv"
    if not file.is_file():
        with quietly():
            table = TASKS[name](data, name.partition("-")[2])
        KEPT.mkdir(parents=True, exist_ok=True)
        table.to_csv(file, index=False)
    return pd.read_csv(file, parse_dates=["date"])


def _scores(parts: dict[str, pd.DataFrame]) -> str:
    rows = []
    for label, table in parts.items():
        ladder = table["method"] == "Chain ladder"
        ours, theirs = (own[["wis", "coverage_50", "coverage_95"]].mean() for own in (table[~ladder], table[ladder]))
        fits = len(table[[key for key in ("level", "seed", "date") if key in table]].drop_duplicates())
        fit = "`sample()`" if (table["method"] == "Posterior").any() else "`mle()`"
        shares = [f"{ours.iloc[1]:.2f}", f"{ours.iloc[2]:.2f}"]
        rows.append(
            [
                label,
                fit,
                fits,
                f"{ours.iloc[0]:#.3g}".rstrip("."),
                *shares,
                f"{theirs.iloc[0]:#.3g}".rstrip("."),
                f"{theirs.iloc[2]:.2f}",
            ]
        )
    columns = ["Task", "Fit", "Nowcasts", "WIS", "50%", "95%", "Chain ladder's WIS", "Its 95%"]
    return markdown(pd.DataFrame(rows, columns=columns))


def section(data: Path) -> str:
    found = {name: predictions(data, name) for name in TASKS}
    germany, young = found["germany-mle"], found["young-mle"]
    german = {
        "All dates": germany,
        f"To {LAST_CHOSEN_ON}, used in choosing": germany[germany["date"] <= LAST_CHOSEN_ON],
        "The later dates, held apart": germany[germany["date"] > LAST_CHOSEN_ON],
        "April": germany[germany["date"].isin(APRIL)],
        "April, with Easter in `holidays`": found["easter-mle"],
        "Every 8th date": germany[germany["date"].isin(HUB[::8])],
        "The same dates": found["germany-posterior"],
    }
    ages = {
        f"Ages {level}".replace("Ages total", "Their total"): own for level, own in found["ages-mle"].groupby("level")
    }
    small = {
        f"{name.title()}{' ' * (fit != 'mle')}": found[f"{name}-{fit}"]
        for name in ("dengue", "mpox")
        for fit in ("mle", "posterior")
    }
    kinds = {kind.capitalize(): own for kind, own in young.groupby("level", sort=False)}
    kinds |= {"All kinds": young, "Two outbreaks of each kind": young[young["seed"] < 2]}
    kinds |= {"The same outbreaks": found["young-posterior"]}
    weeks = young[young["method"] != "Chain ladder"].groupby(["level", "seed", "date"])[["q0.5", "truth"]].sum()
    ratio = weeks["q0.5"] / weeks["truth"]
    return f"""{HEADING}
These are backtests: each nowcast uses only what had been reported by its date, and is scored against what came within
`max_delay`. All use the same defaults. WIS is the weighted interval score, in cases; lower is better. 50% and 95% are
the shares of final counts within those intervals, ends included. `python -m validation.nowcast --data FOLDER` writes
this section. The real data are not part of the package: the folder holds them as `event_date`, `delay` and `count`.

### COVID-19 admissions in Germany

The task of the German nowcast hub (Wolffram et al., 2023), on data from the Robert Koch Institute. On each day from
2021-11-22 to 2022-04-29, predict the sums over the 7 days that end 0 to 28 days earlier, within 40 days.

{_scores(german)}

The hub's mean ensemble scored 85.9 and its best member 124.7. Our triangle is a later and slightly cleaner version
than its teams had. The defaults were chosen on some of the dates to {LAST_CHOSEN_ON}, and on dates outside the hub's.
The worst dates follow Easter. Having seen that, we gave holidays an effect on the next day too, and ran April again
with Good Friday and Easter Monday listed. That did not help. No other row lists a holiday.

The age groups, on every 8th date, with `by` and without `pool`:

{_scores(ages)}

### Dengue and mpox

Weekly dengue in Puerto Rico (US CDC), on 12 dates 83 weeks apart from 1992-09-07: the last 4 weeks, within 10. Daily
mpox in New York City (NYC Health), on 10 dates 6 days apart from 2022-08-04: the last 7 days, within 15.

{_scores(small)}

NobBS 1.1.0, with negative-binomial counts and shortened chains, scored 2.10 on dengue and 4.75 on mpox, in a separate
run. The defaults were chosen on other dates of both series, but for one of dengue's. For mpox those lie between these
dates, so its score is not independent.

### Simulated young outbreaks

Cases rise and fall within six weeks. Reporting starts late, or holds most reports back for some days, or halves its
delay within two weeks, or does all three; `tests/simulated_outbreaks.py` makes them. Each outbreak is nowcast four
times, 2 to 17 days after the alarm, for its last 7 days. The defaults were chosen on other outbreaks from the same
simulator.

{_scores(kinds)}

The medians of `mle()` for the last week added up to between {ratio.min():.2f} and {ratio.max():.1f} times the truth.
The lowest come while a backlog is still held back.
"""


def write(data: Path) -> None:
    """Replace this section, which is the page's last."""
    page = ROOT / "docs" / "validation.md"
    before = page.read_text(encoding="utf-8").partition(HEADING)[0]
    page.write_text(f"{before.rstrip()}\n\n{section(data)}", encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=PUBLIC, help="the folder with the real outbreaks")
    if not (folder := parser.parse_args().data).is_dir():
        parser.error(f"there is no folder {folder}")
    write(folder)
