"""What a model's `generative.py` writes its PyMC model with. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayeshiv.components.group_effects import GROUP_EFFECT, GROUP_LATENT, GROUP_SD, GroupEffects
from bayeshiv.core.hierarchy import BETWEEN_SD, CORRELATION, POPULATION, Hierarchy, centre_of, row_name
from bayeshiv.core.layout import OBSERVED, Layout, prior_variables, variable_name
from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.parameters import Level, Parameter, Values, row_label
from bayeshiv.core.priors import NORMAL_ON_LINK
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError
from bayeshiv.numerics.domains import REAL
from bayeshiv.numerics.symbolic import SYMBOLIC

from .coordinates import Coordinates
from .levels import latent_prior
from .observed import Records, integrated, unchanged
from .parts import Parts
from .prior_variables import prior_variable
from .replacements import Replacements, evaluated

type Variables = dict[str, TensorVariable]


@dataclass(eq=False)
class Group[L: Likelihood]:
    """One level of `by`: its likelihood, that likelihood's arrays, and its part of each variable made so far."""

    level: Level
    likelihood: L
    arrays: Mapping[str, TensorVariable]
    values: Values = field(default_factory=dict)


class Builder[L: Likelihood]:
    """Adds one study's variables to the `pm.Model` in context, each over all levels of `by`.

    Attributes
    ----------
    likelihood
        The first group's. All groups have the same parameters.
    named
        The names that the user gave priors or values for, which decide what is sampled.
    inputs
        What the user gave for the names that the model takes beside its parameters.
    """

    def __init__(self, given: Replacements, name: str | None = None) -> None:
        self._given, self._model = given, pm.modelcontext(None)
        self.study: Study[L, object] = given.study
        self.likelihood, self.named, self.inputs = self.study.first, given.named, given.inputs
        lengths = self._model.dim_lengths
        taken = {dim: own or range(int(evaluated(lengths[dim]))) for dim, own in self._model.coords.items()}
        self._layout = Layout(self.study, name, taken)
        # The likely errors come before anything is added, so that the user's PyMC model stays as it was.
        self._tables = given.tables()
        self._new(OBSERVED)
        self.groups = [Group(level, item, self._arrays(item)) for level, item in self.study.strata.items()]
        self._variables: Variables = {}
        self._columns: list[tuple[TensorVariable, np.ndarray]] = []
        self._working = self.likelihood.working(self.study.first_plan.parameters)

    def _arrays(self, likelihood: L) -> Mapping[str, TensorVariable]:
        return {name: pt.as_tensor(array) for name, array in likelihood.arrays.items()}

    # For `generate`

    def columns(self) -> None:
        """The user's columns, as `pm.Data`."""
        for name, numbers in self._layout.columns().items():
            while self._model.name_for(self._layout.prefix + name) in self._model.named_vars:
                name += "_column"
            column = pm.Data(self._new(name), np.zeros(len(numbers)), dims=self._dims(self._layout.row_dim()))
            column.set_value(numbers)  # pm.Data refuses NaN, which marks an empty cell
            self._columns.append((column, numbers))

    def priors(self, *wanted: str | Parameter) -> None:
        """A random variable for each of these that is sampled, unless the user gave its value."""
        names = {item if isinstance(item, str) else item.name for item in wanted}
        for place, parameter in enumerate(self.study.first_plan.parameters):
            if parameter.name in names:
                self._share(parameter, self._latent(place) if parameter.spread else self._prior(place))

    def row_effect(self) -> TensorVariable | None:
        """Each row's own term in the linear predictor, if any: its group's effect, and the user's `effect`."""
        terms = [item for item in (self._group_effects(), self._given.effect) if item is not None]
        if not terms:
            return None
        effect = pm.Deterministic(
            self._new(ROW_EFFECT), sum(terms[1:], terms[0]), dims=self._dims(self._layout.row_dim())
        )
        self._working.append(Parameter(ROW_EFFECT, REAL, labels=tuple(map(str, range(len(self._columns[0][1]))))))
        self._variables[ROW_EFFECT] = effect
        for group in self.groups:
            group.values[ROW_EFFECT] = effect
        return effect

    def deterministic(self, name: str, parts: Sequence[TensorVariable]) -> None:
        """Record a working value, from its part for each group."""
        parameter = next(item for item in (*self._working, *self.likelihood.recorded) if item.name == name)
        self._share(parameter, self._record(name, pt.stack(parts), parameter.labels))

    def natural_parameters(self) -> None:
        """Record the working values that follow from the sampled ones, such as a scale from a median."""
        natural = [group.likelihood.natural(SYMBOLIC, group.values, group.arrays) for group in self.groups]
        for parameter in self._working:
            if parameter.name not in self._variables:
                self.deterministic(parameter.name, [values[parameter.name] for values in natural])

    def observe(self, label: str) -> None:
        """The records, with the likelihood's own term for each subject. `label` names the distribution."""
        if len(self.study.subjects):
            variables = [self._variables[item.name] for item in self._working]
            variable = integrated(label, Records(self.study, self._working), variables, unchanged(self._columns))
            self._model.register_rv(variable, self._new(OBSERVED), **self._observed())

    def observe_stock(self, kind: type[pm.Distribution], **parts: Sequence[TensorVariable]) -> None:
        """The records under one of PyMC's distributions. Each parameter is given for each group's rows."""
        ordered = {name: pt.concatenate(own)[self.study.subjects.row] for name, own in parts.items()}
        first = next(iter(ordered))
        ordered[first] += unchanged(self._columns)
        kind(self._new(OBSERVED), **ordered, **self._observed())

    # For the engines

    def build(self) -> Parts:
        import_module(self.study.generative).generate(self)
        missing = [item.name for item in self.study.first_plan.parameters if item.name not in self._variables]
        assert not missing, f"`generate` gives {missing} no prior"
        used = [item for item in self._working if item.name != ROW_EFFECT or self.likelihood.totals_by_row]
        return Parts(self.study, [group.values for group in self.groups], used, self._variables)

    def record_headlines(self, parts: Parts) -> None:
        made = {*self._variables, *self._given.names, *(slot.name for slot in self.study.first_plan.slots)}
        for quantity in self.likelihood.quantities():
            alike = all(
                quantity.labels in [own.labels for own in item.quantities()] for item in self.study.strata.values()
            )
            if quantity.headline and alike and quantity.name not in made:
                self._record(quantity.name, parts[quantity.name], quantity.labels).tag.headline = True

    # Variables

    def _group_effects(self) -> TensorVariable | None:
        if not isinstance(self.likelihood, GroupEffects):
            return None
        self.priors(GROUP_SD, GROUP_LATENT)
        self.deterministic(
            GROUP_EFFECT, [self.likelihood.effects_of(SYMBOLIC, group.values, group.arrays) for group in self.groups]
        )
        data, by = self.study.data, self.study.by
        assert data is not None
        levels = [group.level for group in self.groups]
        # A row of a level that is not fitted plays no part.
        stratum = np.maximum(pd.Index(levels).get_indexer(data[by].astype(str)), 0) if by else 0
        return self._variables[GROUP_EFFECT].reshape((len(levels), -1))[stratum, self.likelihood.codes]

    @cached_property
    def _starts(self) -> list[Values]:
        return [Coordinates(item, self.study.plans[level]).first_values() for level, item in self.study.strata.items()]

    def _new(self, name: str) -> str:
        name = self._layout.prefix + name
        if self._model.name_for(name) in {*self._model.named_vars, *self._model.coords}:
            raise DataError(
                f"The PyMC model already has something named {name!r}, a name that `attach` needs. "
                "Rename yours, or give `attach` a `name` of its own."
            )
        return name

    def _dims(self, *dims: str) -> tuple[str, ...]:
        self._model.add_coords({dim: self._layout.coords[dim] for dim in dims if dim not in self._model.coords})
        return dims

    def _observed(self) -> dict[str, object]:
        return {"observed": self.study.subjects.observed(), "dims": self._dims(self._layout.subject_dim())}

    def _record(self, name: str, value: TensorVariable, labels: Sequence[str] | None) -> TensorVariable:
        dims, shape = self._layout.dims(name, labels)
        return pm.Deterministic(self._new(name), pt.reshape(value, shape, ndim=len(shape)), dims=self._dims(*dims))

    def _share(self, parameter: Parameter, variable: TensorVariable) -> None:
        self._variables[parameter.name] = variable
        table = pt.reshape(variable, (len(self.groups), parameter.size))
        for at, group in enumerate(self.groups):
            group.values[parameter.name] = table[at]

    def _latent(self, place: int) -> TensorVariable:
        own = [plan.parameters[place] for plan in self.study.plans.values()]
        parts = zip(own, self.groups, strict=True)
        sds = [
            pt.broadcast_to(item.spread(SYMBOLIC, group.values, group.arrays), (item.size,))
            for item, group in parts
            if item.spread
        ]
        dims, shape = self._layout.dims(own[0].name, own[0].labels)
        mean, sd, hierarchy = 0, pt.stack(sds).reshape(shape), self.study.hierarchy
        if hierarchy and own[0] in hierarchy.correlated:
            population = pm.Normal(self._new(row_label(POPULATION, own[0].name)), dims=self._dims(dims[-1]))
            correlation = self._common(CORRELATION, hierarchy.places(own[0]))
            axes = [group.likelihood.common_axes(own[0].name) for group in self.groups]
            means, shares = zip(*(latent_prior(SYMBOLIC, population, correlation, item) for item in axes), strict=True)
            mean, sd = sd * pt.stack(means), sd * shares[0]
        variable = pm.Normal(self._new(own[0].name), mean, sd, dims=self._dims(*dims))
        cells = [(at, element) for at in range(len(own)) for element in range(own[0].size)]
        return self._with_start(variable, own[0], cells, shape)

    def _prior(self, place: int) -> TensorVariable:
        parameter = self.study.first_plan.parameters[place]
        given, table = self._tables[place]
        hierarchy, whole = self.study.hierarchy, len(self.groups) * parameter.size
        if hierarchy and parameter in (*hierarchy.pooled, *hierarchy.shared) and len(given) < whole:
            if given:
                raise DataError(f"The levels draw {parameter.name} together, so give a value for all of it or none.")
            return self._drawn_together(hierarchy, parameter)
        for prior in prior_variables(self.study, place, given):
            cells, slots = [(at, slot.place) for at, slot in prior.cells], [slot for _, slot in prior.cells]
            dims, shape = self._layout.dims(prior.name, parameter.labels) if prior.whole else ((), ())
            variable = prior_variable(self._new(prior.name), slots, self._dims(*dims), shape)
            variable = self._with_start(variable, parameter, cells, shape, slots[0].exponentiated)
            if prior.whole and not slots[0].exponentiated:
                return variable
            value = pt.log(variable) if slots[0].exponentiated else variable
            table = value if prior.whole else table[cells[0]].set(value)
        theirs = self._model.named_vars.get(self._model.name_for(self._layout.prefix + parameter.name))
        if theirs is not None and self._given.is_whole(parameter.name, theirs):
            return table
        return self._record(parameter.name, table, parameter.labels)

    def _common(self, name: str, places: slice = slice(None)) -> TensorVariable:
        """Elements of a parameter that the levels have in common, each a variable under the name of its row."""
        assert self.study.hierarchy is not None
        parts = []
        for slot in [slot for slot in self.study.hierarchy.plan.slots if slot.parameter.name == name][places]:
            variable = prior_variable(self._new(variable_name(row_name(slot))), [slot], (), ())
            parts.append(pt.log(variable) if slot.exponentiated else variable)
        return pt.stack(parts)

    def _drawn_together(self, hierarchy: Hierarchy, parameter: Parameter) -> TensorVariable:
        dims, shape = self._layout.dims(parameter.name, parameter.labels)
        if parameter in hierarchy.shared:
            return self._record(parameter.name, pt.stack([self._common(parameter.name)] * shape[0]), parameter.labels)
        centre = parameter.domain.linked(SYMBOLIC, self._common(centre_of(parameter)))
        sd = self._common(BETWEEN_SD, hierarchy.places(parameter))
        numbers = (centre, sd) if parameter.labels else (centre[0], sd[0])
        kind = getattr(pm, NORMAL_ON_LINK[parameter.domain])
        variable = kind(self._new(parameter.name), *numbers, dims=self._dims(*dims))
        return self._with_start(variable, parameter, list(np.ndindex(shape[0], parameter.size)), shape)

    def _with_start(
        self,
        variable: TensorVariable,
        parameter: Parameter,
        cells: Sequence[tuple[int, ...]],
        shape: tuple[int, ...],
        exponentiated: bool = False,
    ) -> TensorVariable:
        """Tell our sampler where to start, and in what steps. An `initval` would keep `pm.do` from the model."""
        start = np.reshape([self._starts[at][parameter.name][element] for at, element in cells], shape)
        variable.tag.start = np.exp(start) if exponentiated else start
        variable.tag.step = np.reshape([min(parameter.scales[element], 1.0) for _, element in cells], shape)
        return variable
