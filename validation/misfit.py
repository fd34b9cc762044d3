"""How often the checks of fit raise a false alarm, and how often they catch a wrong model.

``python -m validation.misfit`` writes docs/validation/misfit.md. A finished study is read back, so a run resumes.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import bayeshiv as bh
from bayeshiv.notes import quietly

from .misfit_studies import STUDIES, Study

ROOT = Path(__file__).resolve().parents[1]
#: The checks were developed on other seeds.
SEED = 2
#: Of each right study, of each wrong one, and of posteriors for each model's second right and first wrong study.
RIGHT, WRONG, POSTERIORS = 200, 50, 8


def covers(fit: Any, headline: str, truth: float) -> bool:
    if headline == "origins":
        found = fit.curve("origins", width=7).iloc[-1]
    elif hasattr(fit, "maxima"):  # one profile, where a summary would make them all
        found = fit.interval(None, fit.row(headline).quantity, 0.95).iloc[0]
    else:
        found = fit.summary().loc[headline]
    return bool(found["lower"] <= truth <= found["upper"])


def replicate(
    model: str, simulate: Callable[..., Study], seed: list[int], interval: bool, sample: bool = False
) -> dict:
    table, arguments, truth = simulate(np.random.default_rng(seed))
    with quietly():
        made, start = getattr(bh, model)(table, **arguments), time.process_time()
        fit = made.sample(draws=250, chains=2, seed=seed[-1], progress=False) if sample else made.mle()
        seconds = time.process_time() - start
        start = time.process_time()
        verdicts = fit.verdicts()
        checking = time.process_time() - start
        return {
            "alarm": any(note.kind == "poor_fit" for note in fit.notes),
            "failed": " ".join(item.finding.name for item in verdicts if item.word == "poor fit"),
            "unchecked": all(item.word == "not made" for item in verdicts),
            "covered": covers(fit, STUDIES[model][0], truth) if interval else np.nan,
            "added": checking / (seconds - checking),
            "seconds": seconds,
        }
