"""Score the nowcast against what was later reported, and write docs/validation-nowcast.md."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly
from tests.simulated_outbreaks import YOUNG_KINDS, YOUNG_MAX_DELAY, young_outbreak

from .page import ROOT, markdown

PUBLIC = ROOT.parent / "shared" / "data" / "public" / "nowcast"
KEPT = ROOT / "results" / "validation" / "Nowcast"
HUB = pd.date_range("2021-11-22", "2022-04-29")
#: The defaults were chosen on dates up to this, and on outbreaks with seeds below `FIRST_SEED`.
LAST_CHOSEN_ON, FIRST_SEED = "2022-02-08", 2000
DENGUE = pd.date_range("1992-09-07", periods=12, freq="581D")
MPOX = pd.date_range("2022-08-04", periods=10, freq="6D")
EASTER = ["2022-04-15", "2022-04-18"]
PAGE = """# Nowcasts against later reports

Each nowcast uses only what had been reported by its date, and is scored against what came within `max_delay`. All use
`mle()` and the same defaults. WIS is the weighted interval score, in cases; lower is better. 50% and 95% are the shares
of final counts within those intervals.

{main}

On the German task the mean ensemble of the nowcast hub scored 85.9, and its best member 124.7 (Wolffram et al., 2023).
Our triangle is a later and slightly cleaner version than its teams had. NobBS 1.1.0, with negative-binomial counts and
shortened chains, scored 2.10 on dengue and 4.75 on mpox.

**No real series here is an independent test.** The defaults were chosen on German dates up to {last} and after the
hub's last, on the age groups up to that date, and on other dates of dengue and mpox (and one of dengue's own). Six of
the later German dates were studied too, in choosing how quiet days such as Easter's are modelled. The simulated
outbreaks are new ones, from the simulator on which the defaults were chosen.

## The tasks

`python -m validation.nowcast --data FOLDER` writes this page.
The real data are not part of the package: the folder holds them as `event_date`, `delay` and `count`.

- **Germany.** COVID-19 admissions (Robert Koch Institute). On each day from 2021-11-22 to 2022-04-29, predict the sums
  over the 7 days that end 0 to 28 days earlier, within 40 days. The age groups take every 11th date, with `by` and
  without `pool`, and `sample()` every 20th. One row lists Good Friday and Easter Monday, for the last 15 dates.
- **Dengue.** Weekly cases in Puerto Rico (US CDC), on 12 dates 83 weeks apart from 1992-09-07: the last 4 weeks,
  within 10.
- **Mpox.** Daily cases in New York City (NYC Health), on 10 dates 6 days apart from 2022-08-04: the last 7 days,
  within 15.
- **Simulated young outbreaks.** Cases rise and fall within six weeks. Reporting starts late, or holds most reports back
  for some days, or halves its delay within two weeks, or does all three; `tests/simulated_outbreaks.py` makes them.
  Each is nowcast four times, 2 to 17 days after the alarm, for its last 7 days. The medians for those days added up to
  between {low:.2f} and {high:.1f} times the truth.

## Age groups, holidays and the posterior

{detail}
"""


def _real(
    file: str, dates: pd.DatetimeIndex, horizons: int, data: Path, estimator: str, width: int = 1, **arguments: object
) -> pd.DataFrame:
    model = bh.Nowcast(data / f"{file}.csv", origin="event_date", delay="delay", weight="count", **arguments)
    return bh.backtest(model, dates, 1, estimator=estimator, horizons=range(horizons), width=width).predictions


def _young(seeds: int, _: Path, estimator: str) -> pd.DataFrame:
    parts = []
    for kind, seed in ((kind, seed) for kind in YOUNG_KINDS for seed in range(FIRST_SEED, FIRST_SEED + seeds)):
        cases, alarm = young_outbreak(kind, seed)
        model = bh.Nowcast(cases, origin="onset", event="reported", max_delay=YOUNG_MAX_DELAY)
        dates = [alarm + pd.Timedelta(days=days + seed % 4) for days in (2, 6, 10, 14)]
        result = bh.backtest(model, dates, 1, estimator=estimator, horizons=range(7), progress=False)
        parts.append(result.predictions.assign(level=kind, seed=seed))
    return pd.concat(parts)


_german = partial(_real, width=7, max_delay=40)
TASKS: dict[str, Callable[[Path, str], pd.DataFrame]] = {
    "germany-mle": partial(_german, "germany_covid_hosp", HUB, 29),
    "germany-posterior": partial(_german, "germany_covid_hosp", HUB[::20], 29),
    "easter-mle": partial(_german, "germany_covid_hosp", HUB[-15:], 29, holidays=EASTER),
    "ages-mle": partial(_german, "germany_covid_hosp_by_age", HUB[::11], 29, by="group"),
    **dict.fromkeys(("dengue-mle", "dengue-posterior"), partial(_real, "dengue_puerto_rico", DENGUE, 4, max_delay=10)),
    **dict.fromkeys(("mpox-mle", "mpox-posterior"), partial(_real, "mpox_nyc", MPOX, 7, max_delay=15)),
    "young-mle": partial(_young, 10),
    "young-posterior": partial(_young, 1),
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
        wis, other = (f"{own['wis']:#.3g}".rstrip(".") for own in (ours, theirs))
        shares = (f"{share:.2f}" for share in (ours["coverage_50"], ours["coverage_95"]))
        rows.append([label, fits, wis, *shares, other, f"{theirs['coverage_95']:.2f}"])
    return markdown(
        pd.DataFrame(rows, columns=["Task", "Nowcasts", "WIS", "50%", "95%", "Chain ladder's WIS", "Its 95%"])
    )


def write(data: Path) -> None:
    found = {name: predictions(data, name) for name in TASKS}
    germany, young, ages = found["germany-mle"], found["young-mle"], dict(list(found["ages-mle"].groupby("level")))
    main = {
        "Germany, all dates": germany,
        f"Germany, to {LAST_CHOSEN_ON}": germany[germany["date"] <= LAST_CHOSEN_ON],
        "Germany, the later dates": germany[germany["date"] > LAST_CHOSEN_ON],
        "Germany, six age groups": found["ages-mle"].query("level != 'total'"),
        "Germany, their total": ages.pop("total"),
        "Dengue": found["dengue-mle"],
        "Mpox": found["mpox-mle"],
        **{f"Simulated and young: {kind}": own for kind, own in young.groupby("level", sort=False)},
    }
    detail = {f"Ages {level}": own for level, own in ages.items()}
    for name, label in (
        ("easter-mle", "Easter in `holidays`"),
        *((x, "`sample()`") for x in TASKS if "posterior" in x),
    ):
        plain = "germany" if name == "easter-mle" else name.partition("-")[0]
        keys = [key for key in ("level", "seed", "date") if key in found[name]]
        detail[f"{plain.title()}, with {label}"] = found[name]
        detail[f"{plain.title()}, the same dates without {label}"] = found[f"{plain}-mle"].merge(
            found[name][keys].drop_duplicates()
        )
    weeks = young[young["method"] != "Chain ladder"].groupby(["level", "seed", "date"])[["q0.5", "truth"]].sum()
    ratio = weeks["q0.5"] / weeks["truth"]
    text = PAGE.format(
        main=_scores(main), detail=_scores(detail), last=LAST_CHOSEN_ON, low=ratio.min(), high=ratio.max()
    )
    (ROOT / "docs" / "validation-nowcast.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=PUBLIC, help="the folder with the real outbreaks")
    if not (folder := parser.parse_args().data).is_dir():
        parser.error(f"there is no folder {folder}")
    write(folder)
