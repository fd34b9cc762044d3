"""One stratum's PyMC model, compiled for NUTS. Importing this imports PyMC.

The model comes from the same `generate` as `pymc_model`. Here the data and the priors' numbers are inputs, so the graph
depends only on the model's form, and the subjects' terms are summed by the likelihood's own `total`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pymc as pm
import pytensor.tensor as pt
from nutpie.compile_pymc import CompiledPyMCModel
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from bayeshiv.components.group_effects import GROUP_LATENT, GROUP_SD
from bayeshiv.core.layout import OBSERVED
from bayeshiv.core.likelihood import Likelihood
from bayeshiv.core.parameters import Parameter
from bayeshiv.core.study import Study
from bayeshiv.numerics.compiled import without_collection
from bayeshiv.numerics.symbolic import SYMBOLIC

from .builder import Builder
from .compiling import as_inputs, compile_density
from .coordinates import Coordinates
from .replacements import Replacements


class _OnInputs(Builder[Likelihood]):
    """Leaves out what no density needs, and keeps the sampler's value for each random variable."""

    def __init__(
        self, study: Study, coordinates: Coordinates, moved: TensorVariable, arrays: Mapping[str, TensorVariable]
    ) -> None:
        self._coordinates, self._inputs = coordinates, arrays
        self._free, self.log_volume = coordinates.stretch(SYMBOLIC, moved, arrays)
        self.sampled: dict[TensorVariable, TensorVariable] = {}
        super().__init__(Replacements(study))

    def _arrays(self, likelihood: Likelihood) -> Mapping[str, TensorVariable]:
        return self._inputs

    def _share(self, parameter: Parameter, variable: TensorVariable) -> None:
        self._variables[parameter.name] = self.groups[0].values[parameter.name] = variable

    def _latent(self, place: int) -> TensorVariable:
        parameter, values = self._coordinates.layout[place][0], self.groups[0].values
        assert parameter.spread is not None
        sd = parameter.spread(SYMBOLIC, values, self._inputs)
        variable = pm.Normal(parameter.name, 0, sd, shape=(parameter.size,))
        known = {name: graph_replace(value, self.sampled, strict=False) for name, value in values.items()}
        self.sampled[variable], volume = self._coordinates.latent(SYMBOLIC, place, self._free, known, self._inputs)
        self.log_volume += volume
        return variable

    def _prior(self, place: int) -> TensorVariable:
        parts = []
        for run in self._coordinates.layout[place][2]:
            prior = run.slots[0].prior
            numbers = {key: self._inputs[run.key(key)] for key in prior.parameters}
            variable = getattr(pm, prior.distribution)(run.key("value"), **numbers, default_transform=None)
            self.sampled[variable], log_slope = self._coordinates.constrained(SYMBOLIC, run, self._free, self._inputs)
            self.log_volume += pt.sum(log_slope)
            parts.append(pt.log(variable) if run.slots[0].exponentiated else variable)
        return parts[0] if len(parts) == 1 else pt.concatenate(parts)

    def row_effect(self) -> None:
        """`observe` makes the effects from these."""
        self.priors(GROUP_SD, GROUP_LATENT)

    def deterministic(self, name: str, parts: Sequence[TensorVariable]) -> None:
        self.groups[0].values[name] = parts[0]

    def natural_parameters(self) -> None:
        """`observe` makes them."""

    def observe(self, label: str) -> None:
        natural = self.likelihood.natural(SYMBOLIC, self._variables, self._inputs)
        pm.Potential(OBSERVED, self.likelihood.total(SYMBOLIC, natural, self._inputs))

    def observe_stock(self, kind: type[pm.Distribution], **parts: Sequence[TensorVariable]) -> None:
        self.observe(kind.__name__)


@without_collection()
def compile_stratum(study: Study, coordinates: Coordinates) -> CompiledPyMCModel:
    """For `nutpie.sample`, whose chains start scattered around the coordinates' centre."""
    own, numbers, moved = study.first.arrays, coordinates.arrays, pt.tensor("free", shape=(coordinates.size,))
    inputs, arrays = as_inputs(numbers, free_shape=own)
    with pm.Model(model=None) as model:
        builder = _OnInputs(study, coordinates, moved, arrays)
        builder.build()
    terms = [pt.sum(pm.logp(variable, builder.sampled[variable], warn_rvs=False)) for variable in model.free_RVs]
    density = graph_replace(sum([*model.potentials, *terms]), builder.sampled, strict=False) + builder.log_volume
    return compile_density(moved, inputs, density, numbers)
