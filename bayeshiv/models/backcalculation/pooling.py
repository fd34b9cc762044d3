"""Sampling one group, under a known incubation or once for each draw of an uncertain one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayeshiv.core.parameters import Values
from bayeshiv.core.study import Study
from bayeshiv.mcmc.diagnostics import convergence
from bayeshiv.mcmc.nuts import Settings
from bayeshiv.mcmc.runs import Run, with_working_values
from bayeshiv.mcmc.sampling import run_chains
from bayeshiv.parallel import run_each
from bayeshiv.progress import counted

from .likelihood import CountLikelihood

_RUNS_AT_ONCE = 16


def run_group(group: Study[CountLikelihood, object], settings: Settings, thin: int) -> Run:
    return with_working_values(group.first, run_chains(group, settings, thin))


def _watched(likelihood: CountLikelihood, values: Values) -> dict[str, np.ndarray]:
    """The rows by their plain names, and the infections in a few periods spread over the curve."""
    labels = likelihood.outputs.periods.labels
    places = np.linspace(0, likelihood.outputs.studied - 1, 8).astype(int)
    rows = {quantity.name: quantity(values)[..., 0] for quantity in likelihood.quantities()}
    return rows | {f"infections[{labels[place]}]": values["infections"][..., place] for place in places}


def _short_run(group: Study[CountLikelihood, object], matrix: np.ndarray, settings: Settings) -> Run:
    run = run_group(group.alone(None, group.first.with_matrix(matrix)), settings, thin=1)
    for key in ("values", "prior"):  # each matrix has coordinates of its own, so all take those of the point estimate
        run[key]["walk"] = group.first.latent_walk(run[key])
    return run


def run_pooled(
    group: Study[CountLikelihood, object], settings: Settings, matrices: Iterable[np.ndarray], order: np.ndarray
) -> Run:
    """A short run of two chains for each matrix, thinned and dealt out in the shape of one ordinary run.

    `order`, shape (chains, draws), says which matrix each draw comes from; every group must use the same.
    Runs differ by design, so convergence is judged within them, and kept under `within`.
    """
    half = max(settings.draws // 4, int(np.bincount(order.ravel()).max()), 10)
    short = dataclasses.replace(
        settings, chains=2, tune=max(settings.tune // 2, 10), draws=2 * half, progress=False, executor=None
    )
    # Many short warm-ups give many chances of a step size that is too long, so each aims for fewer rejections.
    short = dataclasses.replace(short, target_accept=max(settings.target_accept, 0.98))
    pooled: Run = {}
    ranks, tables, divergences = [], [], 0
    batches = counted(range(0, order.max() + 1, _RUNS_AT_ONCE), "batch")
    for _, batch in zip(batches, batched(enumerate(matrices), _RUNS_AT_ONCE), strict=True):
        tasks = [(group, matrix, short.for_part(place)) for place, matrix in batch]
        for (place, _), run in zip(batch, run_each(_short_run, tasks, settings.executor), strict=True):
            slots, watched = order == place, _watched(group.first, run["values"])
            table = pd.DataFrame.from_dict({name: convergence(item) for name, item in watched.items()}, orient="index")
            tables.append(table.assign(**table[["ess_bulk", "ess_tail"]].clip(upper=slots.sum())))
            ranks.append([stats.rankdata(item).reshape(4, half) for item in watched.values()])
            divergences += int(run["stats"]["diverging"].sum())
            _deal(pooled, run, slots, np.linspace(0, 4 * half - 1, slots.sum()).astype(int))
    joined = pd.concat(tables).groupby(level=0, sort=False)
    # Chance differences between short chains cancel in the pool. Drift from their first halves to their second does
    # not, and shows when the halves' ranks are strung together. A stuck chain shows in its own run's R-hat.
    strung = [convergence(item)["r_hat"] for item in np.concatenate(ranks, axis=-1)]
    within = joined.sum(min_count=1).assign(r_hat=strung, worst_r_hat=joined["r_hat"].max())
    pooled["prior"] = {name: value.reshape(1, order.size, -1) for name, value in pooled["prior"].items()}
    return pooled | {"within": within, "divergences": divergences, "incubation_draw": order}


def _deal(pooled: Any, run: Mapping[str, object], slots: np.ndarray, kept: np.ndarray) -> None:
    for name, value in run.items():
        if isinstance(value, dict):
            _deal(pooled.setdefault(name, {}), value, slots, kept)
        elif isinstance(value, np.ndarray):
            target = pooled.setdefault(name, np.empty((*slots.shape, *value.shape[2:]), value.dtype))
            target[slots] = value.reshape(-1, *value.shape[2:])[kept]
