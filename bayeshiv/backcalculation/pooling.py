"""Sampling one group, under a known incubation or once for each draw of an uncertain one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..inference.diagnostics import convergence
from ..inference.parameters import Values
from ..inference.prior_plan import PriorPlan
from ..inference.sampling import Settings, run_chains, working_values
from .likelihood import CountLikelihood

Run = dict[str, Any]


def run_group(likelihood: CountLikelihood, plan: PriorPlan, settings: Settings) -> Run:
    """What `run_chains` gives, with the curves in place of the walk's latent coordinates."""
    run = run_chains(likelihood, plan, settings)
    for key in ("values", "prior"):
        values = run[key] | working_values(likelihood, run[key])
        run[key] = {name: value for name, value in values.items() if name != "walk"}
    return run


def _watched(likelihood: CountLikelihood, values: Values) -> dict[str, np.ndarray]:
    """The rows by their plain names, and the infections at a dozen periods spread over the curve."""
    labels = likelihood.outputs.periods.labels
    places = np.linspace(0, len(labels) - 1, 12).astype(int)
    rows = {quantity.name: quantity(values)[..., 0] for quantity in likelihood.quantities()}
    return rows | {f"infections[{labels[place]}]": values["infections"][..., place] for place in places}


def run_pooled(
    likelihood: CountLikelihood, plan: PriorPlan, settings: Settings, matrices: Iterable[np.ndarray], order: np.ndarray
) -> Run:
    """A short run of two chains for each matrix, thinned and dealt out in the shape of one ordinary run.

    `order`, shape (chains, draws), says which matrix each draw comes from; every group must use the same.
    Runs differ by design, so convergence is judged within them, and kept under `within`.
    """
    short = dataclasses.replace(
        settings, chains=2, tune=max(settings.tune // 2, 10), draws=max(settings.draws // 2, 10), progress=False
    )
    pooled: Run = {}
    tables, divergences = [], 0
    for place, matrix in enumerate(matrices):
        slots = order == place
        own = likelihood.with_matrix(matrix)
        draws = max(short.draws, -(-int(slots.sum()) // 2))
        run = run_group(own, plan, dataclasses.replace(short, draws=draws).for_part(place))
        watched = {name: convergence(item) for name, item in _watched(own, run["values"]).items()}
        table = pd.DataFrame.from_dict(watched, orient="index")
        sizes = table[["ess_bulk", "ess_tail"]].clip(upper=slots.sum())
        tables.append(table.assign(**sizes))
        divergences += int(run["stats"]["diverging"].sum())
        _deal(pooled, run, slots, np.linspace(0, 2 * draws - 1, slots.sum()).astype(int))
    joined = pd.concat(tables).groupby(level=0, sort=False)
    within = joined.sum(min_count=1).assign(r_hat=joined["r_hat"].mean(), worst_r_hat=joined["r_hat"].max())
    pooled["prior"] = {name: value.reshape(1, order.size, -1) for name, value in pooled["prior"].items()}
    return pooled | {"within": within, "divergences": divergences, "incubation_draw": order}


def _deal(pooled: Run, run: Run, slots: np.ndarray, kept: np.ndarray) -> None:
    for name, value in run.items():
        if isinstance(value, dict):
            _deal(pooled.setdefault(name, {}), value, slots, kept)
        else:
            target = pooled.setdefault(name, np.empty((*slots.shape, *value.shape[2:]), value.dtype))
            target[slots] = value.reshape(-1, *value.shape[2:])[kept]
