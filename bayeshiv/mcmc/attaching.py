"""Adding a study to a `pm.Model`. Importing this imports PyMC."""

from __future__ import annotations

import pymc as pm
from pytensor.tensor import TensorVariable

from bayeshiv.core.layout import OBSERVED, WINDOWS, Layout
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError
from bayeshiv.numerics.numpy_op import NumpyOp

from .builder import Builder
from .parts import Parts
from .replacements import Replacements


class _Model(pm.Model):
    """Predictive draws hold each level's part of `observed`. A posterior has no use for those copies of the data."""

    #: Given on request, and otherwise no part of the model.
    windows: TensorVariable | None = None

    @property
    def unobserved_value_vars(self) -> list[TensorVariable]:
        return [item for item in super().unobserved_value_vars if not item.name.startswith(f"{OBSERVED}[")]

    def __getitem__(self, name: str) -> TensorVariable:
        return self.windows if name == WINDOWS and self.windows is not None else super().__getitem__(name)


def attach(study: Study, values: object, effect: object, name: str | None) -> Parts:
    if pm.Model.get_context(error_if_none=False) is None:
        raise DataError("`attach` adds to a PyMC model, so call it inside `with pm.Model(coords=model.coords):`.")
    builder: Builder = Builder(Replacements.read(study, values, effect), name)
    parts = builder.build()
    builder.record_headlines(parts)
    return parts


def pymc_model(study: Study) -> pm.Model:
    subjects = study.subjects
    with _Model(model=None) as model:
        attach(study, None, None, None)
        if subjects.has_windows:
            shape, records = subjects.split(subjects.outcomes())[1].shape, model[OBSERVED].owner.op.records
            model.windows = NumpyOp("windows", records.windows, shape)(model[OBSERVED]).copy(WINDOWS)
        for name, places in Layout(study).observed_parts().items():
            if name != WINDOWS:
                pm.Deterministic(name, model[WINDOWS if subjects.has_windows else OBSERVED][places])
    return model
