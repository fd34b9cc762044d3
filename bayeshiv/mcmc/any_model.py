"""Sample any `pm.Model` of continuous variables, through our own cache. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.initial_point import make_initial_point_expression
from pymc.printing import str_for_dist
from pymc.pytensorf import collect_default_updates, replace_rng_nodes, reseed_rngs
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace, graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import TensorType, TensorVariable

from bayeshiv.core.layout import OBSERVED, Layout
from bayeshiv.core.parameters import Level, Values
from bayeshiv.core.study import Study
from bayeshiv.core.subjects import MOST_POINTWISE_CELLS
from bayeshiv.errors import DataError, listing
from bayeshiv.limits import within_limit

from .accuracy import ACCURACY, ATTEMPTS, joined, mesh_error, telling_draws
from .compiling import compile_density, placeholder
from .nuts import Settings, check_compiled, run_nuts
from .observed import Integrated
from .traces import missing_model

# These graphs run a few times each, on many draws at once.
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")
_DRAWS_AT_ONCE = 200
_PRIOR_DRAWS = 1000
#: A constant array with more elements than this is data, which the compiled function takes as an input.
_SMALL = 4

type Draws = Mapping[TensorVariable, np.ndarray]


def at_draws(outputs: Sequence[TensorVariable], draws: Draws) -> list[np.ndarray]:
    """The outputs where these variables have these values. Both are led by (chain, draw)."""
    if not outputs:
        return []
    lead = next(iter(draws.values())).shape[:2]
    inputs = {item: pt.tensor(dtype=item.dtype, shape=(None, *item.type.shape)) for item in draws}
    batched = vectorize_graph(list(outputs), inputs)
    function = pytensor.function(list(inputs.values()), batched, mode=_INTERPRETED, on_unused_input="ignore")
    flat = [value.reshape(-1, *value.shape[2:]).astype(item.dtype) for item, value in draws.items()]
    parts = []
    with np.errstate(all="ignore"):  # PyMC computes both branches of each switch
        for first in range(0, len(flat[0]), _DRAWS_AT_ONCE):
            chunk = [value[first : first + _DRAWS_AT_ONCE] for value in flat]
            found = zip(function(*chunk), outputs, strict=True)
            parts.append([np.broadcast_to(x, (len(chunk[0]), *x.shape[x.ndim - item.ndim :])) for x, item in found])
    return [np.concatenate(own).reshape(*lead, *own[0].shape[1:]) for own in zip(*parts, strict=True)]


class _Unbounded:
    """All the model's value variables as one vector, which is 0 at their starts."""

    def __init__(self, model: pm.Model) -> None:
        starts = {item: getattr(item.tag, "start", None) for item in model.free_RVs}
        starts |= {item: own for item, own in model.rvs_to_initial_values.items() if own is not None}
        first = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=starts,
            return_transformed=True,
        )
        centres = pytensor.function([], first, mode=_INTERPRETED)()
        edges = np.cumsum([0, *(centre.size for centre in centres)])
        self.size = int(edges[-1])
        self.vector = pt.tensor("free", shape=(self.size,))
        steps = [
            np.broadcast_to(getattr(item.tag, "step", 1.0), at.shape)
            for item, at in zip(model.free_RVs, centres, strict=True)
        ]
        # As shared variables, these are inputs of the compiled function.
        centre, step = (
            pytensor.shared(np.concatenate([np.ravel(x) for x in own]).astype(float)) for own in (centres, steps)
        )
        moved = centre + step * self.vector
        self._values = {
            (value := model.rvs_to_values[item]): value.type.filter_variable(
                moved[first:last].reshape(at.shape, ndim=at.ndim).astype(value.dtype)
            )
            for item, at, first, last in zip(model.free_RVs, centres, edges, edges[1:], strict=False)
        }

    def of(self, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return graph_replace(list(outputs), self._values, strict=False)


def _with_data_as_inputs(
    density: TensorVariable,
) -> tuple[TensorVariable, dict[str, TensorVariable], dict[str, np.ndarray]]:
    inputs: dict[str, TensorVariable] = {}
    arrays, replaced = {}, {}
    for item in graph_inputs([density]):
        if isinstance(item.type, TensorType) and isinstance(item, SharedVariable | Constant):
            array = np.asarray(item.get_value() if isinstance(item, SharedVariable) else item.data)
            if isinstance(item, SharedVariable) and not array.ndim and array.dtype.kind == "i":  # a dimension's length
                replaced[item] = pt.constant(array)
            elif isinstance(item, SharedVariable) or array.size > _SMALL:
                name = f"data_{len(inputs)}"
                inputs[name], arrays[name] = placeholder(name, array, fixed_shape=True), array
                replaced[item] = pt.neq(inputs[name], 0) if item.dtype == "bool" else inputs[name].astype(item.dtype)
    return graph_replace(density, replaced), inputs, arrays


def _run(model: pm.Model, free: _Unbounded, settings: Settings) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    (density,) = free.of([model.logp()])
    exact = pytensor.function([free.vector], density, mode=_INTERPRETED, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        exact(np.zeros(free.size))  # here a fault in the model raises its own error
    on_inputs, inputs, arrays = _with_data_as_inputs(density)
    moved, stats = run_nuts(compile_density(free.vector, inputs, on_inputs, arrays, checked=True), settings)
    with np.errstate(all="ignore"):
        check_compiled(stats["lp"][:, -1], np.array([exact(point) for point in moved[:, -1]]))
    return moved, stats


def _mesh_errors(
    model: pm.Model, draws: Draws, seen: dict[tuple[str, Level], Values], refine: bool
) -> dict[tuple[str, Level], float]:
    """For each attached model and level. With `refine`, a mesh that is off is made again, to serve these draws too."""
    errors = {}
    for variable in (item for item in model.observed_RVs if isinstance(item.owner.op, Integrated)):
        records = variable.owner.op.records
        tables = at_draws(variable.owner.inputs[1 : 1 + len(records.parameters)], draws)
        for (level, exact), values in zip(
            records.study.strata.items(), records.by_stratum(tables, tables[0].shape[:2]), strict=True
        ):
            key, telling = (variable.name, level), telling_draws(values)
            errors[key] = mesh_error(exact, records.form(level), telling)
            if refine and errors[key] >= ACCURACY:
                seen[key] = joined(seen.get(key), telling)
                records.compiled[level] = exact.for_sampler(seen[key], wide=True)
    return errors


def _prior_draws(model: pm.Model, seed: int) -> Draws | None:
    """None if a prior is flat, or has no way to draw from it."""
    variables = replace_rng_nodes(clone_replace(model.free_RVs))
    updates = collect_default_updates(variables)
    reseed_rngs(list(updates), seed)
    draw = pytensor.function([], variables, updates=updates, mode=_INTERPRETED)
    try:
        with np.errstate(all="ignore"):
            drawn = [draw() for _ in range(_PRIOR_DRAWS)]
    except RuntimeError:
        return None
    return {item: np.array(own)[None] for item, own in zip(model.free_RVs, zip(*drawn, strict=True), strict=True)}


def _dataset(
    model: pm.Model, arrays: Mapping[str, np.ndarray], lead: tuple[str, ...] = ("chain", "draw")
) -> xr.Dataset:
    found = {}
    for name, array in arrays.items():
        named = [*model.named_vars_to_dims.get(name, ()), *[None] * array.ndim][: array.ndim - len(lead)]
        found[name] = (*lead, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named))), array
    dataset = xr.Dataset(found)
    coords = {dim: list(model.coords.get(dim) or range(size)) for dim, size in dataset.sizes.items()}
    return dataset.assign_coords(coords)


def _with_deterministics(model: pm.Model, draws: Draws) -> xr.Dataset:
    """A fit derives the headline quantities by itself, and predictive draws are no part of a posterior."""
    observed = set(model.observed_RVs)
    wanted = [
        item
        for item in model.deterministics
        if not hasattr(item.tag, "headline") and not observed & set(ancestors([item], model.basic_RVs))
    ]
    found = {**draws, **dict(zip(wanted, at_draws(wanted, draws), strict=True))}
    return _dataset(model, {item.name: value for item, value in found.items()})


def _check(study: Study, model: object, name: str | None) -> None:
    if not isinstance(model, pm.Model):
        raise DataError(f"`pymc_model` must be a pm.Model, not {str(model)[:60]!r}.")
    prefix = Layout(study, name).prefix
    wanted = [prefix + item.name for item in study.first.working(study.first.sampled(()))]
    if absent := [
        key for key in (*wanted, *[prefix + OBSERVED] * bool(len(study.subjects))) if key not in model.named_vars
    ]:
        raise missing_model(list(model.named_vars), absent, "PyMC model")
    if not model.free_RVs:
        raise DataError("Every parameter has a fixed value, so there is nothing to sample.")
    if discrete := [item.name for item in model.free_RVs if item.dtype.startswith(("int", "uint", "bool"))]:
        raise DataError(
            f"NUTS cannot sample the discrete {listing(discrete)}. Run pm.sample, and give its trace to `posterior`."
        )


def sample_model(
    study: Study, model: pm.Model, name: str | None, settings: Settings
) -> tuple[xr.DataTree, dict[str, object]]:
    """The trace, and what `ExtendedPosterior.from_trace` takes beside it."""
    _check(study, model, name)
    free, seen = _Unbounded(model), {}  # type: ignore[var-annotated]
    within_limit(
        "stored values",
        (settings.draws + settings.tune) * settings.chains * free.size,
        "Lower `draws`, `tune` or `chains`.",
    )
    for attempt in range(1, ATTEMPTS + 1):
        moved, stats = _run(model, free, settings)
        values = at_draws(free.of(model.replace_rvs_by_values(model.free_RVs)), {free.vector: moved})
        draws = dict(zip(model.free_RVs, values, strict=True))
        errors = _mesh_errors(model, draws, seen, refine=attempt < ATTEMPTS)
        if max(errors.values(), default=0) < ACCURACY:
            break

    terms = free.of(model.logp(model.free_RVs, sum=False))
    priors = dict(zip(model.free_RVs, at_draws(terms, {free.vector: moved}), strict=True))
    totals = {item: term.reshape(*term.shape[:2], -1).sum(axis=-1) for item, term in priors.items()}
    # Raising a hierarchy's inner levels to a power would count its top-level priors twice (Kallioinen et al., 2024).
    top = [item for item in totals if not set(totals) & set(ancestors(item.owner.inputs))]
    stats |= {
        "total_log_prior": np.sum([totals[item] for item in top], axis=0),
        "total_log_likelihood": stats["lp"] - sum(totals.values()),
    }
    data = find_observations(model)
    stock = [
        item
        for item in model.observed_RVs
        if not isinstance(item.owner.op, Integrated) and data[item.name].size * stats["lp"].size <= MOST_POINTWISE_CELLS
    ]
    pointwise = at_draws(free.of(model.logp(stock, sum=False)) if stock else [], {free.vector: moved})
    groups = {
        "posterior": _with_deterministics(model, draws),
        "sample_stats": _dataset(model, stats),
        "log_prior": _dataset(model, {item.name: priors[item] for item in top}),
        "log_likelihood": _dataset(model, {item.name: term for item, term in zip(stock, pointwise, strict=True)}),
        "observed_data": _dataset(model, data, ()),
        "constant_data": _dataset(model, find_constants(model), ()),
    }
    if prior := _prior_draws(model, settings.seed):
        groups["prior"] = _with_deterministics(model, prior)
    named = set(model.named_vars.values())
    lines = (str_for_dist(item, named_vars=named).partition(" ~ ") for item in model.free_RVs)
    own = Layout(study, name).prefix + OBSERVED
    return xr.DataTree.from_dict({key: group for key, group in groups.items() if group.data_vars}), {
        "settings": settings.recorded,
        "priors": {key: text for key, _, text in lines},
        "errors": {level: error for (key, level), error in errors.items() if key == own},
    }
