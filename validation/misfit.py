"""How often the checks of fit raise a false alarm, and how often they catch a wrong model.

``python -m validation.misfit`` writes docs/validation-misfit.md, and its columns of docs/validation.md. A finished
study is read back, so a run resumes.
"""

from __future__ import annotations

import argparse
import time
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

import bayeshiv as bh
from bayeshiv.core.goodness import misfit_notes
from bayeshiv.notes import quietly

from .misfit_oracles import BY_RATIO, BY_SCORE, LARGER
from .misfit_studies import STUDIES
from .page import ROOT, against, markdown, publish

KEPT, PAGE = ROOT / "results" / "validation" / "misfit", ROOT / "docs" / "validation-misfit.md"
#: The checks were chosen on seeds up to 4.
SEED = 5
#: Of each right study, of each wrong one, and of posteriors for each model's second right and first wrong study.
RIGHT, WRONG, POSTERIORS = 200, 100, 5


def covers(fit: Any, headline: str, truth: float) -> bool:
    if headline == "origins":
        found = fit.curve("origins", width=7).iloc[-1]
    elif hasattr(fit, "maxima"):  # one profile, where a summary would make them all
        found = fit.interval(None, fit.row(headline).quantity, 0.95).iloc[0]
    else:
        found = fit.summary().loc[headline]
    return bool(found["lower"] <= truth <= found["upper"])


def replicate(model: str, name: str, seed: list[int], sample: bool) -> dict:
    headline, right, wrong = STUDIES[model]
    table, arguments, truth = (right | wrong)[name](np.random.default_rng(seed))
    made, start = getattr(bh, model)(table, **arguments), time.process_time()
    fit = made.sample(draws=250, chains=2, seed=seed[-1], progress=False) if sample else made.mle()
    seconds, start = time.process_time() - start, time.process_time()
    misfit_notes(verdicts := fit.verdicts(), fit.study.clock)
    checking, judged = time.process_time() - start, name in wrong and not sample
    return {
        "alarm": any(note.kind == "poor_fit" for note in fit.notes),
        "failed": " ".join(item.finding.name for item in verdicts if item.word == "poor fit"),
        "unchecked": any(item.finding.name == "all" for item in verdicts),
        "covered": covers(fit, headline, truth) if judged else np.nan,
        "oracle": float(BY_SCORE[model, name](fit)) if judged and (model, name) in BY_SCORE else np.nan,
        "added": checking / (seconds - checking),
        "seconds": seconds,
    }


def results(model: str) -> pd.DataFrame:
    _, right, wrong = STUDIES[model]
    plan = [(name, "mle", RIGHT) for name in right] + [(name, "mle", WRONG) for name in wrong]
    plan += [(name, "posterior", POSTERIORS) for name in (list(right)[1], next(iter(wrong)))]
    parts = []
    for name, fit, count in plan:
        key = crc32(f"{model} {name}".encode())
        if not (file := KEPT / f"{model}-{fit}-{SEED}-{key:08x}.csv").is_file():
            with quietly():
                found = pd.DataFrame([replicate(model, name, [SEED, key, at], fit != "mle") for at in range(count)])
                if fit == "mle" and (oracle := BY_RATIO.get((model, name))):
                    found["oracle"] = oracle(model, wrong[name], np.random.default_rng([SEED, key, count]))
            KEPT.mkdir(parents=True, exist_ok=True)
            found.to_csv(file, index=False)
        parts.append(pd.read_csv(file).assign(model=model, study=name, fit=fit, right=name in right))
    return pd.concat(parts, ignore_index=True)


def overview(model: str, own: pd.DataFrame) -> dict[str, str]:
    mle = own[own["fit"] == "mle"]
    harmed = mle[~mle["right"] & (mle["covered"].astype(float).groupby(mle["study"]).transform("mean") < 0.8)]
    hidden = harmed["oracle"].groupby(harmed["study"]).transform("mean") < 0.9
    false, caught = mle.loc[mle["right"], "alarm"].mean(), harmed["alarm"].mean()
    added, visible = mle.groupby("study")["added"].median().max(), harmed.loc[~hidden, "alarm"].mean()
    return {
        "Model": f"`{model}`",
        "False alarms": against(f"{false:.1%}", false <= 0.05),
        "Caught": against(f"{caught:.1%}", caught >= 0.9) + f" ({visible:.1%})" * bool(hidden.any()),
        "Time": against(f"{added:.0%}", added <= 0.2),
    }


def detail(own: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (study, fit), part in own.groupby(["study", "fit"], sort=False):
        failed, covered = (
            part["failed"].dropna().astype(str).str.split().explode(),
            part["covered"].astype(float).mean(),
        )
        rows.append(
            {
                "Study and size": study + ", by `sample()`" * (fit == "posterior"),
                "Model is": "right" if part["right"].iloc[0] else "wrong",
                "Coverage": "" if np.isnan(covered) else f"{covered:.0%}",
                "Alarms": f"{part['alarm'].sum()} of {len(part)}",
                "Oracle": "" if part["oracle"].isna().all() else f"{part['oracle'].mean():.0%}",
                "Fails most often": failed.mode().iloc[0] if len(failed) else "",
                "Fit (ms)": f"{1000 * part['seconds'].median():.0f}",
                "Time added": f"{part['added'].median():.0%}",
            }
        )
    return pd.DataFrame(rows)


def page(table: pd.DataFrame) -> str:
    parts = [
        "# False alarms and wrong models",
        "`python -m validation.misfit` writes this page. All its data are simulated by `validation/misfit_studies.py`,"
        " which uses no code of the package. An alarm is a [`poor_fit` note](goodness-of-fit.md).",
        f"Each right study was run {RIGHT} times with `mle()`, and each wrong one {WRONG} times. Two of each model's "
        f"studies were also run {POSTERIORS} times with `sample()` (2 chains of 250 draws). The studies and these "
        f"numbers were fixed before the run, whose seed is {SEED}. The checks and their weights were chosen on the "
        "same studies with seeds up to 4, so the rates are fair for these faults and may flatter the checks for "
        "others. Coverage is that of the headline's 95% interval. Times are medians of processor time, with the notes "
        "but without reading the table or making the summary. The checks were not all run in "
        f"{table['unchecked'].sum()} fits.",
        "The oracle (`validation/misfit_oracles.py`) is told the fault and its direction, and spends all of a 5% "
        "chance of a false alarm on it. Where it is under 90%, these data cannot show that fault reliably. For a delay "
        f"or a clock it is the likelihood ratio of the truth to the nearest model, from one study {LARGER} times as "
        "large, by the normal approximation. For a staged frailty and for the back-calculations it is the score test "
        "along the true fault in each replicate. In the back-calculations that allows for any epidemic as rough as the "
        "fitted walk. Each figure has a simulation error of up to 5 points, so one near 90% could lie on either side.",
    ]
    for model, own in table.groupby("model", sort=False):
        parts += [f"## {model}", f"The headline is `{STUDIES[model][0]}`.", markdown(detail(own))]
    return "\n\n".join(parts) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help="run only these, and write no page")
    chosen = parser.parse_args().models
    table = pd.concat([results(model) for model in chosen or STUDIES], ignore_index=True)
    rows = [overview(model, own) for model, own in table.groupby("model", sort=False)]
    print(markdown(pd.DataFrame(rows)))
    if not chosen:
        PAGE.write_text(page(table), encoding="utf-8")
        publish("misfit", rows)


if __name__ == "__main__":
    main()
