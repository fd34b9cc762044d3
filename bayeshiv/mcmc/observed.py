"""The PyMC distribution of records whose unseen times are integrated out. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.parameters import Level, Parameter, Values
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError
from bayeshiv.numerics.numpy_op import NumpyOp
from bayeshiv.numerics.symbolic import SYMBOLIC

_CHANGED = "The likelihood was prepared from the data, so its columns cannot be changed. Make a model of the new table."


def unchanged(columns: Sequence[tuple[TensorVariable, np.ndarray]]) -> TensorVariable:
    """0, which raises an error when it is computed if a column no longer holds its original numbers."""
    same = []
    for column, numbers in columns:
        original = pt.as_tensor(numbers)
        now, before = column[: original.shape[0]], original[: column.shape[0]]
        alike = pt.eq(now, before) | (pt.isnan(now) & pt.isnan(before))
        same.append(pt.eq(column.shape[0], original.shape[0]) & pt.all(alike))
    return CheckAndRaise(DataError, _CHANGED)(pt.constant(np.int64(0)), pt.all(same))


@dataclass(eq=False)
class Records:
    """A study's records, as a function of the working `parameters` over all strata."""

    study: Study
    parameters: Sequence[Parameter]
    #: The form of each stratum's likelihood that goes into a graph, where it has been made.
    compiled: dict[Level, Likelihood] = field(default_factory=dict)
    _latest: tuple[np.ndarray, np.ndarray] | None = None

    def by_stratum(self, tables: Sequence[TensorVariable | np.ndarray], batch: tuple[int, ...] = ()) -> list[Values]:
        """Each stratum's values, from a variable for each parameter."""
        strata, found = range(len(self.study.strata)), {}
        for parameter, table in zip(self.parameters, tables, strict=True):
            shared = parameter.name == ROW_EFFECT
            rows = table.reshape((*batch, 1 if shared else len(strata), parameter.size))
            found[parameter.name] = [rows[..., 0 if shared else at, :] for at in strata]
        return [{name: parts[at] for name, parts in found.items()} for at in strata]

    def form(self, level: Level) -> Likelihood:
        if level not in self.compiled:
            self.compiled[level] = self.study.strata[level].for_sampler(wide=True)
        return self.compiled[level]

    def draw(self, seed: np.ndarray, *tables: np.ndarray) -> np.ndarray:
        subjects = self.study.subjects
        self._latest = drawn = subjects.split(subjects.draw(self.by_stratum(tables), np.random.default_rng(int(seed))))
        return drawn[0]

    def windows(self, value: np.ndarray) -> np.ndarray:
        """Those behind the data's own values, or the latest draw's. ArviZ takes only one number for each subject."""
        for own, windows in filter(None, [self._latest, self.study.subjects.split(self.study.subjects.outcomes())]):
            if np.array_equal(own, value):
                return windows
        raise DataError("Only the data and the model's own draws have windows.")

    def log_terms(self, value: TensorVariable, tables: Sequence[TensorVariable]) -> TensorVariable:
        subjects, parts = self.study.subjects, []
        for level, values in zip(self.study.strata, self.by_stratum(tables), strict=True):
            arrays = {name: pt.as_tensor(array) for name, array in self.form(level).arrays.items()}
            parts.append(self.form(level).row_terms(SYMBOLIC, values, arrays))
        terms = pt.concatenate(parts)[subjects.row] * subjects.weight
        # A user's own prior may reach past a parameter's range.
        inside = pt.all([pt.all(item.allows(table)) for item, table in zip(self.parameters, tables, strict=True)])
        terms = pt.where(inside, terms, -np.inf)
        return CheckAndRaise(DataError, _CHANGED)(terms, pt.all(pt.eq(value, subjects.observed())))


class Integrated(SymbolicRandomVariable):
    """Its log density has a term for each subject. A draw comes from the model's simulator.

    Its inputs are a generator, a variable for each parameter, and what `unchanged` makes of the columns.
    """

    records: Records


@_logprob.register(Integrated)
def _log_terms(
    op: Integrated, values: Sequence[TensorVariable], *inputs: TensorVariable, **_: object
) -> TensorVariable:
    return op.records.log_terms(values[0], inputs[1:-1]) + inputs[-1]


@_support_point.register(Integrated)
def _typical(op: Integrated, *_: TensorVariable) -> TensorVariable:
    return pt.as_tensor(op.records.study.subjects.observed())


def integrated(
    label: str, records: Records, variables: Sequence[TensorVariable], columns: TensorVariable
) -> TensorVariable:
    """The random variable, which prints as `label` with these arguments."""
    given = [*variables, columns]
    inner = [pt.tensor(dtype=item.dtype, shape=(None,) * item.ndim) for item in given]
    rng, shape = pt.random.shared_rng(seed=None), records.study.subjects.observed().shape
    inner_rng = rng.type()
    next_rng, seed = pt.random.integers(0, 2**62, rng=inner_rng, return_next_rng=True)
    drawn = NumpyOp(f"simulated {label}", records.draw, shape)(seed + inner[-1], *inner[:-1])
    cores = ",".join(f"({','.join(f'n{at}_{axis}' for axis in range(item.ndim))})" for at, item in enumerate(given))
    signature = f"[rng],{cores}->[rng],()"
    op = Integrated([inner_rng, *inner], [next_rng, drawn], extended_signature=signature, name=label)
    op.records, op._print_name = records, (label, rf"\operatorname{{{label}}}")
    return op(rng, *given)
