"""The chances of diagnosis as tensors, so that an incubation can have parameters. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayeshiv.errors import DataError
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.builder import Builder
from bayeshiv.mcmc.parts import Parts
from bayeshiv.mcmc.replacements import checked_tensor
from bayeshiv.numerics.quadrature import panel_rule
from bayeshiv.numerics.symbolic import SYMBOLIC
from bayeshiv.units import Clock, conversion

from .likelihood import CountLikelihood

_NODES = 4


def diagnosis_matrices(model: Builder[CountLikelihood]) -> list[TensorVariable]:
    """For each group, P(diagnosed in period i | infected in period j)."""
    if "incubation" in model.inputs:
        return _from_distribution(model)
    if model.likelihood.joint or model.likelihood.varying:
        model.priors("incubation", *model.likelihood.shared)
        return [group.likelihood.drawn_matrix(SYMBOLIC, group.values, group.arrays) for group in model.groups]
    return [group.arrays["matrix"] for group in model.groups]


def _distribution_function(given: object, clock: Clock) -> Callable[[np.ndarray], object]:
    if isinstance(given, Parts):
        if given.unit and not clock.unit:
            raise DataError(
                f"The incubation is in {given.unit}, but the counts have no time unit. Give the model `unit`."
            )
        factor = conversion(clock.units, given.unit) if given.unit else 1.0
        return lambda at: given.curve("cdf", at * factor)
    if not callable(given):
        raise DataError(
            "The value for incubation must be what another model's `attach` returned, or a function from an array of "
            "times to their distribution function."
        )
    return given


def _from_distribution(model: Builder[CountLikelihood]) -> list[TensorVariable]:
    """As `period_matrix`, with the integral of the distribution function taken between all differences of edges."""
    treated = any(group.likelihood.outputs.course.treatment for group in model.groups)
    if treated or model.likelihood.joint or model.likelihood.varying:
        raise DataError(
            "An incubation given to `attach` cannot be combined with `treatment` or `feedback`, or with priors in "
            "`incubation` or `survival`."
        )
    periods = model.likelihood.outputs.periods
    span = np.ptp(periods.edges)
    waited = np.round(np.maximum(periods.edges[:, None] - periods.edges, 0) / span, 12) * span
    near_zero = waited[waited > 0].min() * np.geomspace(1e-4, 0.5, 8)
    knots = np.unique(np.concatenate([waited.ravel(), near_zero, np.linspace(0, span, 41)]))
    within_limit("grid points", _NODES * len(knots), "Merge periods, or give them equal lengths.")
    times, weights = panel_rule(knots, _NODES)

    shapes: dict[tuple[int, ...], str] = {(len(times),): "one value for each time"}
    shapes |= {(len(model.groups), len(times)): "a row of them for each level of `by`"} if model.study.by else {}
    given = _distribution_function(model.inputs["incubation"], periods.clock)(times)
    cdf = checked_tensor("The incubation's distribution function", given, shapes)

    def matrix(own: TensorVariable) -> TensorVariable:
        areas = (own * weights).reshape((len(knots) - 1, _NODES)).sum(axis=1)
        integral = pt.concatenate([[0.0], pt.cumsum(areas)])[np.searchsorted(knots, waited)]
        ended = (integral[:, :-1] - integral[:, 1:]) / periods.lengths
        return pt.maximum(ended[1:] - ended[:-1], 0.0)

    return [matrix(cdf)] * len(model.groups) if cdf.ndim == 1 else [matrix(cdf[at]) for at in range(len(model.groups))]
