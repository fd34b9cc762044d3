"""How much a posterior rests on its priors: by power-scaling, and by refitting."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..files.text import for_plot
from ..notes import announce, quietly
from .diagnostics import SENSITIVE
from .nuts import Settings
from .parallel import checked_executor, run_each
from .parameters import base_name
from .plots import COLOURS, PALETTE, finish

if TYPE_CHECKING:
    from .model import Model
    from .posterior import Posterior


def sensitivity_table(fit: Posterior) -> pd.DataFrame:
    table = fit._sensitivity
    # Power-scaling is local: it misses a quantity that the model knows to lie partly beyond the data.
    noted = table.index.isin([name for note in fit.notes if note.kind == "prior_driven" for name in note.quantities])
    diagnosis = np.select(
        [table["prior_driven"] & (table["likelihood"] < table["prior"]), table["prior_driven"], noted],
        ["the prior outweighs the data", "prior and data both pull", "partly beyond the data"],
        "",
    )
    return table.assign(prior_driven=table["prior_driven"] | noted, diagnosis=diagnosis).rename_axis("quantity")


def with_priors(model: Model, priors: Any, **arguments: Any) -> Model:
    """The model with these priors in place of its own for the same parameters."""
    if not isinstance(priors, Mapping):
        raise DataError(f"An alternative is a dict of priors by parameter name, not {priors!r}.")
    kept = {name: prior for name, prior in model._priors.items() if base_name(name) not in priors}
    with quietly():
        return model._changed(**arguments, priors=kept | dict(priors))


def _refit(model: Model, settings: Settings) -> Posterior:
    return model._sample(settings)


def refit_table(fit: Posterior, alternatives: Any, prob: float, executor: Any) -> pd.DataFrame:
    """The median and interval under the fit's own priors and under each named alternative."""
    if (
        not isinstance(alternatives, Mapping)
        or "posterior" in alternatives
        or set(alternatives) & {"prior", "likelihood", "diagnosis"}
    ):
        raise DataError(
            '`priors` must map your own names to sets of priors, as in {"short": {"median": Prior.between(2, 8)}}.'
        )
    settings = Settings(**fit._results["settings"], progress=False)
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


def draw_sensitivity(ax: Any, table: pd.DataFrame) -> None:
    places = np.arange(len(table))[::-1]
    ax.hlines(places, 0, table[["prior", "likelihood"]].max(axis=1), color="0.85", linewidth=1)
    ax.plot(table["likelihood"], places, "s", color=COLOURS["prior"], markersize=4, label="To the likelihood")
    ax.plot(table["prior"], places, "o", color=PALETTE[1], markersize=5, label="To the prior")
    ax.axvline(SENSITIVE, color="0.4", linestyle=":", label="Usual threshold")
    ax.set_yticks(places, [for_plot(name) for name in table.index], fontsize="small")
    ax.set_xlim(left=0)
    ax.set_ylim(-0.7, len(table) - 0.3)
    finish(ax, "Power-scaling sensitivity", None)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.4, 1), ncols=2)
