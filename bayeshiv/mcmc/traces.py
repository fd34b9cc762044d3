"""Read a study's draws from the trace of any sampler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayeshiv.core.layout import OBSERVED, Layout
from bayeshiv.core.likelihood import ROW_EFFECT, in_batches, select
from bayeshiv.core.parameters import Parameter, Values, base_name
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError, listing
from bayeshiv.numerics.domains import REAL

_KEPT = ("posterior", "prior", "sample_stats", "log_likelihood", "log_prior", "observed_data", "constant_data")

type Trace = dict[str, xr.Dataset]


def read_groups(idata: object) -> Trace:
    """The groups that a fit keeps, with draws led by (chain, draw)."""
    if isinstance(idata, xr.Dataset):
        idata = xr.DataTree.from_dict({"posterior": idata})
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise DataError("`posterior` takes a trace with a posterior group, such as pm.sample returns.")
    groups = {name: idata[name].to_dataset().drop_attrs().compute() for name in _KEPT if name in idata.children}
    if not {"chain", "draw"} <= set(groups["posterior"].dims) or groups["posterior"].sizes["draw"] < 10:
        raise DataError("The trace needs the dimensions chain and draw, with 10 draws or more.")
    for name, group in groups.items():
        unbounded = [key for key in group.data_vars if str(key).endswith("__")]
        groups[name] = group.drop_vars(unbounded).transpose("chain", "draw", ..., missing_dims="ignore")
    return groups


def trace_layout(study: Study, trace: Trace, name: str | None) -> Layout:
    """The layout that `attach` had in the model behind this trace."""
    return Layout(study, name, {str(dim): group[dim].to_numpy() for group in trace.values() for dim in group.dims})


def has_row_effect(trace: Trace, name: str | None) -> bool:
    return ("" if name is None else f"{name}::") + ROW_EFFECT in trace["posterior"]


def missing_model(names: Sequence[str], wanted: Sequence[str], where: str) -> DataError:
    prefixes = [name.removesuffix(f"::{OBSERVED}") for name in names if name.endswith(f"::{OBSERVED}")]
    advice = f" Its attached models have `name` {listing(map(repr, prefixes))}." * bool(prefixes)
    return DataError(
        f"The {where} has no {listing(wanted)}. Call this model's `attach` in it, under the same `name`.{advice}"
    )


def read_values(layout: Layout, trace: Trace, group: str = "posterior") -> list[Values]:
    """Each stratum's working values, shape (chain, draw, size)."""
    study, prefix = layout.study, layout.prefix
    # `pm.do` turns a variable into constant data.
    found = {**trace.get("constant_data", xr.Dataset()).data_vars, **trace[group].data_vars}
    own = {str(name).removeprefix(prefix): item for name, item in found.items() if str(name).startswith(prefix)}
    choices = _parameter_sets(study, set(own))
    chosen = next((list(items) for items in choices if all(item.name in own for item in items)), None)
    if chosen is None:
        absent = [prefix + item.name for item in choices[0] if item.name not in own]
        raise missing_model([str(name) for part in trace.values() for name in part.data_vars], absent, "trace")
    lead = trace[group].sizes["chain"], trace[group].sizes["draw"]
    tables = {item.name: _table(layout, item, own[item.name], lead) for item in chosen}
    values = [{name: table[:, :, at] for name, table in tables.items()} for at in range(len(layout.levels))]
    if ROW_EFFECT in own:
        rows = Parameter(ROW_EFFECT, REAL, labels=tuple(map(str, layout.coords[layout.row_dim()])))
        effect = own[ROW_EFFECT].to_numpy()
        if effect.shape != (*lead, rows.size):
            raise DataError(f"The trace's {ROW_EFFECT} has {effect.shape[-1]} rows, and this model's data {rows.size}.")
        values = [part | {ROW_EFFECT: effect} for part in values]
    if group == "posterior":
        for item in chosen:
            if not np.all(replace(item, attainable=True).allows(tables[item.name])):
                raise DataError(f"In some of the trace's draws, {prefix}{item.name} is not {item.domain.name}.")
    else:  # a user's prior may reach past a parameter's range, where the posterior cannot go
        inside = np.all([item.allows(tables[item.name]).all(axis=(2, 3)) for item in chosen], axis=0)
        values = [{name: value[inside][None] for name, value in part.items()} for part in values]
    return [part | item.working_values(part) for item, part in zip(study.strata.values(), values, strict=True)]


def _parameter_sets(study: Study, present: set[str]) -> list[Sequence[Parameter]]:
    """Sets that fix the likelihood. The working values come first, since they are what `observed` was given."""
    likelihood = study.first
    named, others = set(map(base_name, study.priors)), present & set(likelihood.alternatives)
    underived = others - {item.name for item in likelihood.quantities()}
    sampled = [likelihood.sampled(names) for names in (named | underived, underived, named | others)]
    return [*map(likelihood.working, sampled[:2]), *sampled]


def _table(layout: Layout, parameter: Parameter, variable: xr.DataArray, lead: tuple[int, int]) -> np.ndarray:
    """Shape (chain, draw, strata, size). A variable that the user gave may serve several strata or elements."""
    dims, shape = layout.dims(parameter.name, parameter.labels)
    if variable.size == 1:  # PyMC stores a constant number as a vector
        variable = variable.squeeze(drop=True)
    own = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    found = tuple(variable.sizes[dim] for dim in own)
    if found != shape[: len(found)]:
        raise DataError(
            f"The trace's {variable.name} has the shape {found}, where this model has {shape}: it is of another model."
        )
    if own and own[0] == layout.study.by != layout.by and layout.by == f"{own[0]}_":
        raise DataError(f"The trace has other levels of {own[0]!r} than this model: it is of another model.")
    data = variable.to_numpy().astype(float)
    data = data.reshape(data.shape + (1,) * (len(dims) - len(own)))
    return np.broadcast_to(data, (*lead, *shape)).reshape(*lead, len(layout.levels), parameter.size).copy()


def check_same_model(layout: Layout, trace: Trace, values: Sequence[Values]) -> None:
    """Refuse a trace whose data, or whose recorded quantities, are not what this model gives."""
    study, observed = layout.study, trace.get("observed_data", xr.Dataset()).get(layout.prefix + OBSERVED)
    if observed is not None:
        ours = study.subjects.observed()
        if observed.shape != ours.shape or not np.allclose(observed, ours):
            raise DataError("The trace was sampled on other data than this model's. Use the model that was attached.")
    for at, likelihood in enumerate(study.strata.values()):
        few = select(values[at], (0, slice(5)))
        for quantity in likelihood.quantities():
            theirs = trace["posterior"].get(layout.prefix + quantity.name)
            dims = layout.dims(quantity.name, quantity.labels)[0]
            if quantity.headline and theirs is not None and theirs.dims[2:] == dims:
                recorded = theirs.to_numpy()[0, :5].reshape(5, len(layout.levels), -1)[:, at]
                if not np.allclose(recorded, in_batches(quantity, few, 2000), rtol=1e-4):
                    raise DataError(
                        f"The trace's {theirs.name} is not what this model makes of its other variables. "
                        "Use the model that was attached, with the same arguments."
                    )
