"""The quantities and curves of an attached model, as tensors. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayeshiv.arguments import check_options_of
from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Parameter, Values
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError, one_of
from bayeshiv.numerics.domains import FRACTION, REAL
from bayeshiv.numerics.numpy_op import NumpyOp
from bayeshiv.numerics.symbolic import SYMBOLIC


@dataclass(frozen=True, eq=False, repr=False)
class Parts:
    """What `attach` returns. With `by`, the first axis of each tensor is its levels."""

    _study: Study
    _values: Sequence[Values]
    _working: Sequence[Parameter]
    _variables: Mapping[str, TensorVariable]

    @property
    def unit(self) -> str | None:
        """The time unit, if one was stated."""
        return self._study.clock.unit

    def __repr__(self) -> str:
        return f"Parts with the quantities {list(self._quantities(0))} and the curves {list(self._study.curves)}"

    def __getitem__(self, name: str) -> TensorVariable:
        """A quantity such as "median", or one row of a summary such as "median[adults]"."""
        strata = list(enumerate(self._study.strata.items()))
        rows = {row.name: (at, row) for at, (level, item) in strata for row in item.rows(level)}
        if one_of("quantity", name, list({**self._quantities(0), **self._variables, **rows})) in self._quantities(0):
            quantities = [self._quantities(at)[name] for at, _ in strata]
            stacked = self._stacked([self._quantity(at, item) for at, item in enumerate(quantities)])
            return stacked if quantities[0].labels else stacked[..., 0]
        if name in rows:
            at, row = rows[name]
            return self._quantity(at, row.quantity)[row.place]
        return self._stacked([values[name][0 if values[name].type.shape == (1,) else ...] for values in self._values])

    def curve(self, name: str, at: object, **options: object) -> TensorVariable:
        """A curve at these times, which are its last axis. A curve of several states has an axis for them before."""
        parts = []
        for place, likelihood in enumerate(self._study.strata.values()):
            check_options_of(likelihood.curve, options)
            curve = likelihood.expected_curve(self._study.offered("curve", name), **options)
            times = self._study.times(at, curve.axes.calendar)
            if curve.symbolic is not None and np.all(times > 0):
                parts.append(pt.specify_shape(curve.symbolic(SYMBOLIC, self._of(place), times), len(times)))
            else:
                shape = (len(curve.groups), len(times)) if curve.groups else (len(times),)
                parts.append(self._in_numpy(place, name, partial(curve, at=times), shape))
        return self._stacked(parts)

    def _quantities(self, place: int) -> dict[str, Quantity]:
        return {item.name: item for item in list(self._study.strata.values())[place].quantities()}

    def _of(self, place: int) -> Values:
        return {item.name: self._values[place][item.name] for item in self._working}

    def _stacked(self, parts: Sequence[TensorVariable]) -> TensorVariable:
        if len({part.type.shape for part in parts}) > 1:
            raise DataError("This has other elements in each level of `by`. Ask for one row, as a summary names it.")
        return parts[0] if self._study.by is None else pt.stack(parts)

    def _quantity(self, place: int, quantity: Quantity) -> TensorVariable:
        for parameter in (*self._study.first_plan.parameters, *self._working):
            if quantity.name in (parameter.name, parameter.alias) and quantity.labels == parameter.labels:
                value = self._values[place][parameter.name]
                return value if quantity.name == parameter.name else pt.exp(value)
        return self._in_numpy(place, quantity.name, quantity, (len(quantity.labels or [0]),))

    def _in_numpy(
        self, place: int, name: str, function: Callable[[Values], np.ndarray], shape: tuple[int, ...]
    ) -> TensorVariable:
        edges = np.cumsum([item.size for item in self._working])

        def of_vector(vector: np.ndarray) -> np.ndarray:
            values = {
                item.name: part for item, part in zip(self._working, np.split(vector, edges[:-1], -1), strict=True)
            }
            if not all(item.allows(values[item.name]).all() for item in self._working):
                return np.full((*vector.shape[:-1], *shape), np.nan)
            return function(values)

        def step_sizes(vector: np.ndarray) -> np.ndarray:
            parts = zip(self._working, np.split(vector, edges[:-1]), strict=True)
            return np.concatenate([_large_step(item, value) for item, value in parts])

        vector = pt.specify_shape(pt.concatenate(list(self._of(place).values())), int(edges[-1]))
        return NumpyOp(name, of_vector, shape, step_sizes)(vector)


def _large_step(parameter: Parameter, value: np.ndarray) -> np.ndarray:
    if parameter.domain is REAL:
        return np.maximum(parameter.scales, np.abs(value))
    return np.minimum(value, 1 - value) if parameter.domain is FRACTION else value
