"""Adding a study to a `pm.Model`. Importing this imports PyMC."""

from __future__ import annotations

import pymc as pm
from pytensor.tensor import TensorVariable

from bayeshiv.core.layout import OBSERVED
from bayeshiv.core.study import Study
from bayeshiv.errors import DataError

from .builder import Builder
from .parts import Parts
from .replacements import Replacements


class _Model(pm.Model):
    """Predictive draws hold each level's part of `observed`. A posterior has no use for those copies of the data."""

    @property
    def unobserved_value_vars(self) -> list[TensorVariable]:
        return [item for item in super().unobserved_value_vars if not item.name.startswith(f"{OBSERVED}[")]


def attach(study: Study, values: object, effect: object, name: str | None) -> Parts:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise DataError("`attach` adds to a PyMC model, so call it inside `with pm.Model(coords=model.coords):`.")
    given = Replacements.read(study, values, effect)
    builder: Builder = Builder(given, name)
    parts = builder.build()
    builder.record_outputs(parts, drawn=isinstance(model, _Model) and name is None)
    return parts


def pymc_model(study: Study) -> pm.Model:
    with _Model(model=None) as model:
        attach(study, None, None, None)
    return model
