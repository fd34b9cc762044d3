"""A posterior's draws as the groups of the `xarray.DataTree` that ArviZ works on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr

from bayeshiv.core.hierarchy import POPULATION, centre_of, row_name
from bayeshiv.core.layout import OBSERVED, Layout, prior_variables, variable_name
from bayeshiv.core.likelihood import select
from bayeshiv.core.outputs import RowDraws
from bayeshiv.core.parameters import Values, row_label
from bayeshiv.core.subjects import MOST_POINTWISE_CELLS
from bayeshiv.notes import Note, announce
from bayeshiv.progress import counted

type Group = dict[str, xr.DataArray]


def _array(layout: Layout, data: np.ndarray, dims: Sequence[str], drawn: bool = True) -> xr.DataArray:
    lead = {"chain": np.arange(data.shape[0]), "draw": np.arange(data.shape[1])} if drawn else {}
    return xr.DataArray(data, lead | {dim: np.asarray(layout.coords[dim]) for dim in dims}, (*lead, *dims))


def _variable(layout: Layout, name: str, labels: Sequence[str] | None, parts: Sequence[np.ndarray]) -> xr.DataArray:
    dims, shape = layout.dims(name, labels)
    return _array(layout, np.stack(parts, axis=2).reshape(*parts[0].shape[:2], *shape), dims)


def parameter_group(layout: Layout, values: Sequence[Values]) -> Group:
    """From each stratum's values."""
    study = layout.study
    known = (*study.first.parameters, *study.first.recorded, *study.first_plan.parameters)
    return {
        layout.prefix + name: _variable(layout, name, labels, [own[name] for own in values])
        for name, labels in {item.name: item.labels for item in known}.items()
        if name in values[0]
    }


def prior_variable_group(layout: Layout, values: Sequence[Values]) -> Group:
    """The PyMC model's random variables, which PyMC would draw from the prior if a trace lacked them."""
    found: Group = {}
    for place, parameter in enumerate(layout.study.first_plan.parameters):
        for prior in () if parameter.spread else prior_variables(layout.study, place):
            (at, slot), parts = prior.cells[0], [own[parameter.name] for own in values]
            if prior.whole:
                variable = _variable(layout, prior.name, parameter.labels, parts)
            else:
                variable = _array(layout, parts[at][..., slot.place], ())
            found[prior.name] = variable.copy(data=np.exp(variable.data)) if slot.exponentiated else variable
    return found


def common_group(layout: Layout, values: Values, densities: bool = False) -> Group:
    """The PyMC model's variables for what the levels have in common, or the log `densities` of their priors."""
    hierarchy, found = layout.study.hierarchy, {}
    assert hierarchy is not None
    for slot in hierarchy.plan.slots:
        draws = values[slot.parameter.name][..., slot.place]
        shown = np.exp(draws) if slot.exponentiated and not densities else draws
        found[variable_name(row_name(slot))] = _array(layout, shown, ())
    for item in () if densities else hierarchy.correlated:
        dim = layout.dims(item.name, item.labels)[0][-1]
        found[row_label(POPULATION, item.name)] = _array(layout, values[centre_of(item)], [dim])
    return found


def quantity_group(layout: Layout, rows: RowDraws, parameters: Group) -> Group:
    """The model's quantities, and the `parameters`.

    ArviZ cannot summarise infinite or constant draws. Of a quantity that has some, the other rows stand by themselves.
    """
    by_quantity: dict[str, RowDraws] = {}
    for name, (row, draws) in rows.items():
        if row.level in layout.levels and row.quantity.name in layout.own:
            by_quantity.setdefault(row.quantity.name, {})[name] = row, draws
    found: Group = {}
    for name, own in by_quantity.items():
        if layout.prefix + name in parameters:
            continue
        usable = {key: draws for key, (_, draws) in own.items() if np.isfinite(draws).all() and np.ptp(draws) > 0}
        labels = next(iter(own.values()))[0].quantity.labels
        if list(usable) == [row_label(name, level, label) for level in layout.levels for label in labels or [None]]:
            found[layout.prefix + name] = _variable(layout, name, labels, list(usable.values()))
        else:
            found |= {layout.prefix + variable_name(key): _array(layout, draws, ()) for key, draws in usable.items()}
    return found | parameters


def _observed(layout: Layout, outcomes: np.ndarray, drawn: bool) -> xr.Dataset:
    """Each level's part is a coordinate: ArviZ would want a log-likelihood for a variable."""
    data, windows = layout.study.subjects.split(outcomes)
    lead, parts = ("chain", "draw") * drawn, {}
    for name, places in layout.observed_parts().items():
        own = windows[:, :, places] if drawn else windows[places]
        parts[name] = (*lead, *(f"{name}_dim_{axis}" for axis in range(own.ndim - len(lead)))), own
    whole = {layout.prefix + OBSERVED: _array(layout, data, [layout.subject_dim()], drawn)}
    return xr.Dataset(whole | parts) if drawn else xr.Dataset(whole, parts)


def data_groups(layout: Layout, values: Sequence[Values]) -> dict[str, xr.Dataset]:
    """The data, and each subject's log-likelihood at each stratum's working values."""
    subjects, (chains, draws) = layout.study.subjects, next(iter(values[0].values())).shape[:2]
    if not len(subjects):
        return {}
    columns = {
        layout.prefix + name: _array(layout, numbers, [layout.row_dim()], drawn=False)
        for name, numbers in layout.columns().items()
    }
    groups = {"observed_data": _observed(layout, subjects.outcomes(), False), "constant_data": xr.Dataset(columns)}
    if len(subjects) * chains * draws > MOST_POINTWISE_CELLS:
        message = (
            f"`idata` has no log_likelihood group: {len(subjects):,.0f} subjects × {chains * draws:,} draws is past "
            f"{MOST_POINTWISE_CELLS:,} values. Lower `draws` to use az.loo."
        )
        announce([Note("left_out", message)])
        return groups
    terms = _array(layout, subjects.terms(values), [layout.subject_dim()])
    return groups | {"log_likelihood": xr.Dataset({layout.prefix + OBSERVED: terms})}


def predictive_group(layout: Layout, values: Sequence[Values], rng: np.random.Generator) -> xr.Dataset:
    """A new study's `observed` for each draw of each stratum's working values."""
    subjects, shape = layout.study.subjects, next(iter(values[0].values())).shape[:2]
    places = counted(list(np.ndindex(shape)), "draw")
    drawn = np.array([subjects.draw([select(own, place) for own in values], rng) for place in places])
    return _observed(layout, drawn.reshape(*shape, *drawn.shape[1:]), drawn=True)


def statistics_group(layout: Layout, stats: Sequence[Mapping[str, np.ndarray]]) -> Group:
    """The chains of independent strata, side by side, are one chain on the joint posterior."""
    joined: dict[str, Callable] = {"lp": np.sum, "energy": np.sum, "n_steps": np.sum, "step_size": np.min}
    return {
        name: _array(layout, joined.get(name, np.max)([own[name] for own in stats if name in own], axis=0), ())
        for name in stats[0]
    }
