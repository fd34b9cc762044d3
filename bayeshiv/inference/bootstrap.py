"""The nonparametric bootstrap of the MLE, by subject."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..notes import Note, announce, quietly
from ..progress import working
from .fit import COLUMNS
from .maximum import Maximum
from .parallel import Checkpoint, run_replicates
from .peak import find_peak
from .posterior import describe_draws
from .surface import Surface

if TYPE_CHECKING:
    from .mle import MLE
    from .model import Model


@working("Replicate", shown=False)
def _replicate(model: Model, seed: int, place: int) -> dict[str, Any]:
    estimates, converged = {}, True
    try:
        with quietly():
            again = model._on_new_data(model._resample(np.random.default_rng([seed, place])))
        for level, likelihood in again._strata.items():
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
    fit: MLE, replicates: int, seed: Any, prob: float, executor: Any, checkpoint: Any, progress: bool
) -> pd.DataFrame:
    model = fit.model
    if model._data is None:
        raise DataError("This model has no data to resample.")
    store = Checkpoint(checkpoint, f"bootstrap {model._fingerprint}", seed)
    results = run_replicates(_replicate, (model,), replicates, store, executor, "Bootstrap" if progress else None)
    failures = Counter(result["failure"] for result in results if "failure" in result)
    unconverged = sum(not result.get("converged", True) for result in results)
    rows = {}
    for name, own in fit._estimates(prob).items():
        draws = np.array([result.get("estimates", {}).get(name, np.nan) for result in results])
        draws = draws[~np.isnan(draws)]
        rows[name] = [own.estimate, *(describe_draws(draws, prob)[1:] if len(draws) > 1 else [np.nan] * 3), len(draws)]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*COLUMNS, "replicates"]).rename_axis("quantity")
    table.attrs = {**model._about, "seed": store.seed, "failed": failures.total(), "not_converged": unconverged}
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
    if loose := tuple(name for name, own in fit._estimates(prob).items() if own.status):
        message = (
            "The bootstrap is not valid for rows that are not identified or on a boundary: use their profile intervals."
        )
        notes.append(Note("not_identified", message, loose))
    announce(notes)
    return table
