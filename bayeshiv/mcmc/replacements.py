"""What a user gives `attach` in place of priors, checked. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import resolve_shapes
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor import TensorVariable

from bayeshiv.core.parameters import Parameter, base_name, row_label
from bayeshiv.core.prior_plan import Slot, plan_priors
from bayeshiv.core.priors import Prior
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError
from bayeshiv.numerics.domains import POSITIVE, REAL

#: Holds a value's place while priors are planned. It lies within every parameter's range.
_STAND_IN = Prior("Beta", alpha=2, beta=2)


def evaluated(tensor: TensorVariable) -> np.ndarray:
    return tensor.eval(mode="FAST_COMPILE")


def checked_tensor(name: str, given: object, shapes: Mapping[tuple[int, ...], str]) -> TensorVariable:
    """A float tensor whose shape is known and is one of `shapes`, which say what each means."""
    try:
        tensor = pt.as_tensor(given if isinstance(given, Variable | list | tuple) else np.asarray(given, dtype=float))
    except (TypeError, ValueError, RuntimeError):
        advice = " Give a prior in the model's `priors`, or as a PyMC variable." * isinstance(given, Prior)
        raise DataError(f"{name} must be numbers or a PyMC variable, not {str(given)[:60]!r}.{advice}") from None
    shape = tuple(int(size) for size in evaluated(resolve_shapes([tensor.shape])[0]))
    if shape not in shapes:
        wanted = ", or ".join(f"{text} (shape {own})" if own else text for own, text in shapes.items())
        raise DataError(f"{name} has the shape {shape}. Give {wanted}.")
    if isinstance(tensor, Constant):
        return pt.as_tensor(tensor.data.astype(float))
    return pt.specify_shape(tensor.astype("float64"), shape) if shape else tensor.astype("float64")


@dataclass(frozen=True, eq=False)
class Replacements:
    """`study` has its priors planned again around `values`, which are keyed as priors are.

    `inputs` are the values that are no parameter's: those that the likelihood lists under that name.
    """

    study: Study
    values: Mapping[str, object] = field(default_factory=dict)
    inputs: Mapping[str, object] = field(default_factory=dict)
    effect: TensorVariable | None = None

    @classmethod
    def read(cls, study: Study, values: object, effect: object) -> Self:
        if not isinstance(values, Mapping | None):
            raise DataError(f"`values` must map parameter names to numbers or PyMC variables, not {values!r}.")
        given = {str(key): value for key, value in (values or {}).items()}
        inputs = {name: given.pop(name) for name in study.first.inputs if name in given}
        if effect is not None:
            study = study.with_row_effect()
            assert study.data is not None
            effect = checked_tensor("`effect`", effect, {(len(study.data),): "one value for each row of `model.data`"})
            _check_range("`effect`", effect, Parameter("effect", REAL))
        return cls(_planned_around(study, list(given)), given, inputs, effect)

    @property
    def names(self) -> set[str]:
        return {base_name(key) for key in self.values}

    @property
    def named(self) -> set[str]:
        return {base_name(key) for key in self.study.priors}

    def is_whole(self, name: str, variable: TensorVariable) -> bool:
        """Whether this variable is all that was given for the parameter."""
        return [value is variable for key, value in self.values.items() if base_name(key) == name] == [True] and (
            name in self.values
        )

    def tables(self) -> list[tuple[list[tuple[int, int]], TensorVariable]]:
        """For each sampled parameter: the (stratum, element) pairs that were given, and a table that holds them."""
        return [self._table(place) for place in range(len(self.study.first_plan.parameters))]

    def _table(self, place: int) -> tuple[list[tuple[int, int]], TensorVariable]:
        cells: dict[str, list[tuple[int, Slot]]] = {}
        for at, plan in enumerate(self.study.plans.values()):
            for slot in plan.slots_of(plan.parameters[place]):
                if slot.key is not None and slot.key in self.values:
                    cells.setdefault(slot.key, []).append((at, slot))
        shape = (len(self.study.strata), self.study.first_plan.parameters[place].size)
        table = pt.zeros(shape)
        for key, own in cells.items():
            whole = pt.broadcast_to(self._value(key, *own[0]), shape)
            mask = np.zeros(shape, dtype=bool)
            mask[tuple(np.transpose([(at, slot.place) for at, slot in own]))] = True
            table = whole if mask.all() else pt.where(mask, whole, table)
        return [(at, slot.place) for own in cells.values() for at, slot in own], table

    def _value(self, key: str, at: int, slot: Slot) -> TensorVariable:
        """One of `values`, on its parameter's own scale and in a shape that broadcasts to (strata, elements)."""
        levels, parameter = list(self.study.strata), slot.parameter
        over_levels = self.study.by is not None and key in (slot.name, row_label(slot.name, None, slot.label))
        over_labels = parameter.labels is not None and key in (slot.name, row_label(slot.name, levels[at]))
        each_level, each_label = f"one for each level of {self.study.by!r}", f"one for each of {parameter.labels}"
        shapes: dict[tuple[int, ...], str] = {(): "one value"}
        if over_levels or over_labels:
            shapes[(len(levels) if over_levels else parameter.size,)] = each_level if over_levels else each_label
        if over_levels and over_labels:
            shapes[len(levels), parameter.size] = f"{each_level} and {each_label}"
        value = checked_tensor(f"The value for {key}", self.values[key], shapes)
        _check_range(key, value, Parameter(key, POSITIVE) if slot.exponentiated else parameter)
        value = pt.log(value) if slot.exponentiated else value
        return value[:, None] if over_levels and value.ndim == 1 else value


def _check_range(name: str, value: TensorVariable, parameter: Parameter) -> None:
    if isinstance(value, Constant) and not np.all(allowed := parameter.allows(value.data)):
        raise DataError(f"{name} must be {parameter.domain.name}, not {value.data[~allowed].flat[0]:g}.")


def _planned_around(study: Study, keys: list[str]) -> Study:
    """Values come before the model's own priors, also where those are on a parameter that stands in for theirs."""
    if not keys:
        return study
    stand_ins = dict.fromkeys(keys, _STAND_IN)
    given = plan_priors(study.strata, stand_ins, "values")
    names = set(map(base_name, keys))
    kept: dict[str, Prior] = {}
    for key, prior in study.priors.items():
        sampled = study.first.sampled({*names, *map(base_name, [*kept, key])})
        if {*names, base_name(key)} <= {name for item in sampled for name in (item.name, item.alias)}:
            kept[key] = prior
    named = {*names, *map(base_name, kept)}
    plans = {}
    for level, plan in plan_priors(study.strata, kept, named=named).items():
        theirs = {(slot.parameter.name, slot.place): slot for slot in given[level].slots if not slot.is_default}
        slots = [
            replace(theirs.get((slot.parameter.name, slot.place), slot), parameter=slot.parameter)
            for slot in plan.slots
        ]
        plans[level] = replace(plan, slots=tuple(slots))
    return replace(study, plans=plans, priors=kept | stand_ins)
