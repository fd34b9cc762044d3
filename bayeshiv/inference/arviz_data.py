"""A posterior as the `xarray.DataTree` that ArviZ works on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..notes import Note, announce
from ..progress import working
from .layout import Layout
from .parameters import Level

if TYPE_CHECKING:
    from .posterior import Posterior

MOST_POINTWISE_CELLS = 50_000_000


@working("Gathering the draws")
def to_tree(fit: Posterior) -> xr.DataTree:
    model, runs = fit.model, fit._results["strata"]
    layout = Layout(model)
    plan = next(iter(model._plans.values()))

    def variable(name: str, labels: Sequence[str] | None, parts: Sequence[np.ndarray]) -> xr.DataArray:
        dims, shape = layout.dims(name, labels)
        data = np.stack(parts, axis=2).reshape(*parts[0].shape[:2], *shape)
        coords: Any = {"chain": np.arange(data.shape[0]), "draw": np.arange(data.shape[1])}
        return xr.DataArray(data, dims=("chain", "draw", *dims), coords=coords | {d: layout.coords[d] for d in dims})

    def sampled(key: str) -> dict[str, xr.DataArray]:
        present = [item for item in plan.parameters if item.name in next(iter(runs.values()))[key]]
        return {p.name: variable(p.name, p.labels, [run[key][p.name] for run in runs.values()]) for p in present}

    def derived(prior: bool) -> dict[str, xr.DataArray]:
        found: dict[str, list[Any]] = {}
        for row, draws in fit._row_draws(prior).values():
            if row.level in runs:
                found.setdefault(row.quantity.name, []).append((row, draws))
        result = {}
        for name, rows in found.items():
            labels = rows[0][0].quantity.labels
            whole = [row.label for row, _ in rows] == list(labels or [None]) * len(runs)
            # ArviZ cannot summarise an infinite or a constant draw; `summary` still shows such rows.
            if whole and all(np.isfinite(draws).all() and np.ptp(draws) > 0 for _, draws in rows):
                result[name] = variable(name, labels, [draws for _, draws in rows])
        return result

    groups = {
        "posterior": derived(prior=False) | sampled("values"),
        "prior": derived(prior=True) | sampled("prior"),
        "log_prior": sampled("log_prior"),
        "observed_data": {
            layout.observed_name(level): _observed(layout.observed_name(level), likelihood.observed())
            for level, likelihood in model._strata.items()
            if likelihood.observed().size
        },
        "log_likelihood": _pointwise(fit),
    }
    groups["sample_stats"] = _stats(runs, groups["log_prior"] or groups["posterior"])
    return xr.DataTree.from_dict({name: xr.Dataset(content) for name, content in groups.items() if content})


def _observed(name: str, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=[f"{name}_dim_{axis}" for axis in range(values.ndim)])


def _stats(runs: Mapping[Level, Any], like: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Strata are independent, so their chains side by side are one chain on the joint posterior."""
    joined: dict[str, Any] = {"lp": np.sum, "energy": np.sum, "n_steps": np.sum, "step_size": np.min}
    coords = {dim: next(iter(like.values()))[dim] for dim in ("chain", "draw")}
    return {
        name: xr.DataArray(joined.get(name, np.max)([run["stats"][name] for run in runs.values()], axis=0), coords)
        for name in next(iter(runs.values()))["stats"]
    }


def row_terms(fit: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each distinct row, shape (chain, draw, rows), and how many subjects each is."""
    strata = fit.model._strata
    terms = [item.pointwise(fit._values(level)) for level, item in strata.items()]
    return np.concatenate(terms, axis=-1), np.concatenate([item.arrays["weight"] for item in strata.values()])


def _pointwise(fit: Posterior) -> dict[str, xr.DataArray]:
    subjects = sum(item.arrays["weight"].sum() for item in fit.model._strata.values())
    chains, draws = next(iter(fit._results["strata"].values()))["loglik"].shape
    if not subjects:
        return {}
    if subjects * chains * draws > MOST_POINTWISE_CELLS:
        message = (
            f"`idata` has no log_likelihood group: {subjects:,.0f} subjects × {chains * draws:,} draws is past "
            f"{MOST_POINTWISE_CELLS:,} values. Lower `draws` to use az.loo."
        )
        announce([Note("left_out", message)])
        return {}
    terms, weight = row_terms(fit)
    # One column a subject, so that leaving one out drops a subject and not a block of identical ones.
    each = np.repeat(terms, weight.astype(int), axis=-1)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws), "subject": np.arange(each.shape[-1])}
    return {"observed": xr.DataArray(each, coords)}
