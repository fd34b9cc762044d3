"""How much a posterior rests on its priors: by power-scaling, and by refitting."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from bayeshiv.core.parameters import base_name
from bayeshiv.errors import DataError
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.notes import Note, announce, quietly
from bayeshiv.parallel import checked_executor, run_each

from .fit import Fit, Fittable


def sensitivity_table(table: pd.DataFrame, notes: Sequence[Note]) -> pd.DataFrame:
    # Power-scaling is local: it misses a quantity that the model knows to lie partly beyond the data.
    noted = table.index.isin([name for note in notes if note.kind == "prior_driven" for name in note.quantities])
    diagnosis = np.select(
        [table["prior_driven"] & (table["likelihood"] < table["prior"]), table["prior_driven"], noted],
        ["the prior outweighs the data", "prior and data both pull", "partly beyond the data"],
        "",
    )
    return table.assign(prior_driven=table["prior_driven"] | noted, diagnosis=diagnosis).rename_axis("quantity")


def with_priors(model: Fittable, priors: object) -> Fittable:
    """The model with these priors in place of its own for the same parameters."""
    if not isinstance(priors, Mapping):
        raise DataError(f"An alternative is a dict of priors by parameter name, not {priors!r}.")
    kept = {name: prior for name, prior in model.study.arguments["priors"].items() if base_name(name) not in priors}
    with quietly():
        return model.remade(priors=kept | dict(priors))


def _refit(model: Fittable, settings: Settings) -> Fit:
    return model.run(dataclasses.replace(settings, longer=1))


def refit_table(
    fit: Fit, settings: Settings, alternatives: object, prob: float, executor: Executor | None
) -> pd.DataFrame:
    """The median and interval under the fit's own priors and under each named alternative."""
    if (
        not isinstance(alternatives, Mapping)
        or "posterior" in alternatives
        or set(alternatives) & {"prior", "likelihood", "diagnosis"}
    ):
        raise DataError(
            '`priors` must map your own names to sets of priors, as in {"short": {"median": Prior.between(2, 8)}}.'
        )
    models = [with_priors(fit.model, priors) for priors in alternatives.values()]
    refits = dict(
        zip(
            alternatives,
            run_each(_refit, [(model, settings) for model in models], checked_executor(executor)),
            strict=True,
        )
    )
    columns: dict[str, pd.Series] = {}
    for name, refit in {"posterior": fit, **refits}.items():
        summary = refit.summary(prob)
        columns |= {
            f"{name}": summary["estimate"],
            f"{name}_lower": summary["lower"],
            f"{name}_upper": summary["upper"],
        }
    for name, refit in refits.items():
        trouble = [note for note in refit.notes if note.kind == "not_converged"]
        announce(dataclasses.replace(note, message=f"Under {name!r}: {note}") for note in trouble)
    return pd.DataFrame(columns)
