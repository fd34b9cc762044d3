"""The nonparametric bootstrap of the MLE, by subject."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError
from bayeshiv.mle.maximum import Estimate, Maximum
from bayeshiv.mle.peak import find_peak
from bayeshiv.mle.surface import Surface
from bayeshiv.notes import Note, announce, quietly
from bayeshiv.parallel import Checkpoint, run_replicates
from bayeshiv.progress import working

from .fit import COLUMNS, Fittable
from .intervals import describe_draws
from .saving import fingerprint


@working("Replicate", shown=False)
def _replicate(model: Fittable, seed: int, place: int) -> dict[str, Any]:
    estimates, converged = {}, True
    try:
        with quietly():
            again = model.remade(model.resampled(np.random.default_rng([seed, place])))
        for level, likelihood in again.study.strata.items():
            surface = Surface(likelihood)
            maximum = Maximum(surface, find_peak(surface, starts=2).stored(surface))
            converged &= maximum.peak.converged or bool(maximum.peak.sides.any())
            for quantity in likelihood.mle_quantities():
                linked = maximum.linked(quantity, quantity.domain)
                found = maximum.point_estimate(linked)
                estimates.update({row.name: linked.shown(found[row.place]) for row in quantity.rows(level)})
    except DataError as error:
        return {"failure": str(error)}
    return {"estimates": estimates, "converged": bool(converged)}


def bootstrap(
    model: Fittable,
    estimates: Callable[[float], dict[str, Estimate]],
    replicates: int,
    seed: int | None,
    prob: float,
    executor: Executor | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
) -> pd.DataFrame:
    if model.study.data is None:
        raise DataError("This model has no data to resample.")
    store = Checkpoint(checkpoint, f"bootstrap {fingerprint(model.study)}", seed)
    results = run_replicates(_replicate, (model,), replicates, store, executor, "Bootstrap" if progress else None)
    failures = Counter(result["failure"] for result in results if "failure" in result)
    unconverged = sum(not result.get("converged", True) for result in results)
    rows = {}
    for name, own in estimates(prob).items():
        draws = np.array([result.get("estimates", {}).get(name, np.nan) for result in results])
        draws = draws[~np.isnan(draws)]
        rows[name] = [own.estimate, *(describe_draws(draws, prob)[1:] if len(draws) > 1 else [np.nan] * 3), len(draws)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*COLUMNS, "replicates"]).rename_axis("quantity")
    table.attrs = {**model.study.about, "seed": store.seed, "failed": failures.total(), "not_converged": unconverged}
    notes = []
    if failures:
        message = (
            f"{failures.total()} of {replicates} resamples could not be fitted. Most often: "
            f"{failures.most_common(1)[0][0]}"
        )
        notes.append(Note("replicates_failed", message))
    if unconverged:
        notes.append(
            Note(
                "not_converged",
                f"The optimiser did not converge in {unconverged} of {replicates} resamples; they are included.",
            )
        )
    if loose := tuple(name for name, own in estimates(prob).items() if own.status):
        message = (
            "The bootstrap is not valid for rows that are not identified or on a boundary: use their profile intervals."
        )
        notes.append(Note("not_identified", message, loose))
    announce(notes)
    return table
