"""Score the nowcast against what was later reported, and write that section of docs/validation.md."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

import bayeshiv as bh
from bayeshiv.notes import quietly
from bayeshiv.results.backtest import Backtest
from tests.simulated_outbreaks import YOUNG_KINDS, YOUNG_MAX_DELAY, young_outbreak

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = ROOT.parent / "shared" / "data" / "public" / "nowcast"
KEPT = ROOT / "results" / "validation" / "Nowcast"
HUB = pd.date_range("2021-11-22", "2022-04-29")
#: The defaults were chosen on outbreaks with seeds from 1000.
YOUNG_SEEDS = range(10)


def _real(
    data: Path, name: str, dates: pd.DatetimeIndex, max_delay: int, by: str | None = None, **options: object
) -> Backtest:
    columns = {"origin": "event_date", "delay": "delay", "weight": "count"}
    return bh.backtest(bh.Nowcast(data / f"{name}.csv", **columns, max_delay=max_delay, by=by), dates, 1, **options)


def _young(estimator: str, seeds: range) -> pd.DataFrame:
    parts = []
    for kind, seed in ((kind, seed) for kind in YOUNG_KINDS for seed in seeds):
        cases, alarm = young_outbreak(kind, seed)
        model = bh.Nowcast(cases, origin="onset", event="reported", max_delay=YOUNG_MAX_DELAY)
        dates = [alarm + pd.Timedelta(days=days + seed % 4) for days in (2, 6, 10, 14)]
        parts.append(bh.backtest(model, dates, 1, estimator=estimator, horizons=range(7), progress=False).predictions)
        parts[-1] = parts[-1].assign(level=kind, seed=seed)
    return pd.concat(parts)


def _tasks(data: Path) -> dict:
    hub = {"horizons": range(29), "width": 7}
    dengue, mpox = (
        pd.date_range("1992-09-07", periods=12, freq="581D"),
        pd.date_range("2022-08-04", periods=10, freq="6D"),
    )
    tasks = {
        "germany": lambda: _real(data, "germany_covid_hosp", HUB, 40, **hub).predictions,
        "germany-posterior": lambda: (
            _real(data, "germany_covid_hosp", HUB[::4], 40, estimator="posterior", **hub).predictions
        ),
        "ages": lambda: _real(data, "germany_covid_hosp_by_age", HUB[::8], 40, "group", **hub).predictions,
    }
    for estimator in ("mle", "posterior"):
        tasks |= {
            f"dengue-{estimator}": lambda e=estimator: (
                _real(data, "dengue_puerto_rico", dengue, 10, estimator=e, horizons=range(4)).predictions
            ),
            f"mpox-{estimator}": lambda e=estimator: (
                _real(data, "mpox_nyc", mpox, 15, estimator=e, horizons=range(7)).predictions
            ),
            f"young-{estimator}": lambda e=estimator: _young(e, YOUNG_SEEDS if e == "mle" else YOUNG_SEEDS[:4]),
        }
    return tasks


def predictions(data: Path, name: str) -> pd.DataFrame:
    """A finished task is read back, so an interrupted run resumes."""
    file = KEPT / f"{name}.csv"
    if not file.is_file():
        with quietly():
            table = _tasks(data)[name]()
        KEPT.mkdir(parents=True, exist_ok=True)
        table.to_csv(file, index=False)
    return pd.read_csv(file, parse_dates=["date"])
