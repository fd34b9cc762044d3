"""How often the CD4 back-calculation's 95% intervals cover, in epidemics that are simulated person by person.

Run it as `python -m validation.cd4`. Nothing here is drawn from the model's priors. With `--countries` it sets its
results for Australia and the Netherlands beside ECDC's instead.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeshiv as bh
from bayeshiv.datasets._cd4_surveillance import STAYS, follow
from bayeshiv.models.cd4.cases import CD4_COLUMNS
from bayeshiv.notes import quietly

PUBLIC = Path(__file__).resolve().parents[2] / "shared" / "data" / "public" / "cd4"
FIRST, END = 1984, 2024
YEARS, MONTHS = np.arange(FIRST, END + 1), np.arange(12 * FIRST, 12 * END + 1) / 12
TIME = MONTHS[:-1] + 1 / 24
SHAPES = ("waves", "broken line", "recent fall", "recent rise")
#: The first year of the counts that the model gets.
STARTS = (FIRST, 1999, 2012)
DIP = 2020
SPLITS = ("shape", "start", "size", "testing")


def _infections(rng: np.random.RandomState, shape: str) -> np.ndarray:
    """By month, with a mean of 30 to 3,000 a year."""
    onset = 1 / (1 + np.exp((FIRST + rng.uniform(1, 4) - TIME) / rng.uniform(0.7, 2)))
    if shape == "broken line":
        corners = np.sort([FIRST, *rng.uniform(FIRST, END - 3, 4), END])
        curve = np.interp(TIME, corners, rng.uniform(0.25, 1, 6))
    else:
        waves = rng.uniform([0.3, FIRST + 2, 3], [2, END, 10], (2, 3))
        curve = 0.4 + sum(height * np.exp(-(((TIME - peak) / width) ** 2)) for height, peak, width in waves)
    if shape.startswith("recent"):
        factor = rng.uniform(0.3, 0.7) if shape == "recent fall" else rng.uniform(1.4, 2.5)
        curve *= 1 + (factor - 1) / (1 + np.exp((END - rng.uniform(2, 9) - TIME) / rng.uniform(1, 2)))
    return curve * onset / np.mean(curve * onset) * 30 * 100 ** rng.uniform() / 12


def _rates(rng: np.random.RandomState) -> np.ndarray:
    """Testing that mostly grows, with one jump, a dip, and noise from year to year."""
    corners = np.linspace(FIRST, END, 5)
    testing = np.interp(TIME, corners, rng.uniform(0.04, 0.15) * np.cumprod([1, *rng.uniform(0.85, 1.8, 4)]))
    testing *= np.where(rng.uniform(FIRST + 5, END - 2) < TIME, rng.uniform(1, 1.4), 1)
    testing *= np.where(TIME // 1 == DIP, rng.uniform(0.6, 1), 1)
    testing *= np.exp(rng.uniform(0, 0.08) * rng.normal(size=END - FIRST)).repeat(12)
    symptoms = np.array([0, 0, rng.uniform(0, 0.1), rng.uniform(0.1, 0.7)])
    return np.outer(testing, np.cumprod([1, *rng.uniform(0.9, 1.4, 3)])) + symptoms


def epidemic(seed: int, place: int) -> pd.DataFrame:
    """Its counts, and the truth: the `expected` infections, the actual `infections`, and the `undiagnosed`."""
    rng, shape = np.random.RandomState([seed, place]), SHAPES[place % len(SHAPES)]
    infections, stays = _infections(rng, shape), STAYS * rng.uniform(0.85, 1.15, 4) * rng.uniform(0.85, 1.15)
    people = follow(rng, MONTHS, infections, rates := _rates(rng), tuple(stays))
    table = people.counts(YEARS, rng.uniform(size=len(people.stage)) < rng.uniform(0.5, 0.95)).assign(
        year=YEARS[:-1],
        start=STARTS[place % len(STARTS)],
        expected=infections.reshape(-1, 12).sum(axis=1),
        infections=np.histogram(people.infected, YEARS)[0],
        undiagnosed=people.undiagnosed(YEARS[1:]),
        shape=shape,
        testing="testing grew" if rates[-1, 0] > 1.15 * rates[-120, 0] else "testing stalled",
        size="large" if infections.mean() > 300 / 12 else "small",
    )
    return table.query("year >= start").reset_index(drop=True)


def scored(table: pd.DataFrame, fit: Any) -> pd.DataFrame:
    """A row for each year and quantity."""
    parts, converged = [], not any(note.kind == "not_converged" for note in fit.notes)
    for truth, name in (("expected", "infections"), ("infections", "infections"), ("undiagnosed", "undiagnosed")):
        curve = fit.curve(name)
        found = {
            "covered": table[truth].between(curve["lower"], curve["upper"]),
            "error": curve["estimate"] / table[truth].clip(lower=1) - 1,
            "width": curve["upper"] / curve["lower"],
        }
        parts.append(table[["year", *SPLITS]].assign(**found, quantity=truth, fit=fit.kind, converged=converged))
    return pd.concat(parts)


def _emptied(table: pd.DataFrame, columns: list[str], until: int) -> pd.DataFrame:
    return table.assign(**table[columns].mask(table["year"] <= until))


def countries() -> None:
    australia, netherlands = (pd.read_csv(PUBLIC / f"{name}.csv") for name in ("australia_2022", "netherlands_2018"))
    # Until 1996 the Dutch register holds only those who survived to that year.
    aids_only = _emptied(netherlands, ["hiv", *CD4_COLUMNS, "hiv_aids"], 1995)
    studies: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "Australia": (australia, {}),
        "Australia, no CD4 counts to 1992": (_emptied(australia, list(CD4_COLUMNS), 1992), {}),
        "Netherlands": (netherlands, {}),
        "Netherlands, only AIDS to 1995": (aids_only, {"aids": "aids", "aids_until": 1995, "testing_from": 1984}),
    }
    for name, (table, arguments) in studies.items():
        with quietly():
            fit = bh.CD4BackCalculation(table, deaths="deaths", **arguments).sample(seed=1, progress=False)
        summary, infections = fit.summary(), fit.curve("infections").set_index("at")["estimate"]
        print(name, summary.iloc[:5, :4].round(4), summary["estimate"].filter(like="mean_stay").round(2), sep="\n")
        print(f"R-hat {summary['r_hat'].max():.3f}, ESS {summary[['ess_bulk', 'ess_tail']].min().min():.0f}")
        print([note.kind for note in fit.notes], f"peak {infections.max():.0f} in {infections.idxmax():.0f}")
        print(infections.tail(5).round().to_dict())
    for path in sorted(PUBLIC.glob("ecdc_stored_*.csv")):
        print(path.stem, pd.read_csv(path).iloc[-5:, :6].round(2).to_string(index=False), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epidemics", type=int, default=120)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--no-posterior", action="store_true")
    parser.add_argument("--countries", action="store_true")
    options, parts = parser.parse_args(), []
    if options.countries:
        return countries()
    for place in range(options.epidemics):
        table = epidemic(options.seed, place)
        with quietly():
            model = bh.CD4BackCalculation(table, dips=[DIP])
            fits = [model.mle()] + ([] if options.no_posterior else [model.sample(seed=place, progress=False)])
        parts += [scored(table, fit).assign(epidemic=place) for fit in fits]
    rows = pd.concat(parts)
    last, keys = rows[rows["year"] == END - 1], ["fit", "quantity"]
    overall = {
        "all years": rows.groupby(keys)["covered"].mean(),
        "last year": last.groupby(keys)["covered"].mean(),
        "its median error": last.groupby(keys)["error"].median(),
        "its median |error|": last.assign(error=last["error"].abs()).groupby(keys)["error"].median(),
        "its median upper / lower": last.groupby(keys)["width"].median(),
        "converged": last.groupby(keys)["converged"].sum(),
    }
    print(f"{options.epidemics} simulated epidemics", pd.DataFrame(overall).round(3).to_string(), sep="\n")
    print(*(last.groupby(column)["epidemic"].nunique().to_dict() for column in SPLITS))
    for title, part in (("All years", rows), ("The last year", last)):
        split = [part.pivot_table("covered", keys, column) for column in SPLITS]
        print(title, pd.concat(split, axis=1).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
