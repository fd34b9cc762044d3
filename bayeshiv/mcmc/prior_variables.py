"""Priors as random variables of the `pm.Model` in context. Importing this imports PyMC."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.distributions.transforms import Interval
from pytensor.tensor import TensorVariable
from scipy import integrate

from bayeshiv.core.prior_plan import Slot

from .prior_math import distribution, has_logcdf, log_density, own_range, slot_support


def prior_variable(name: str, slots: Sequence[Slot], dims: tuple[str, ...], shape: tuple[int, ...]) -> TensorVariable:
    """One variable for priors of one form, each cut to its parameter's range."""

    def table(numbers: Sequence[float]) -> float | np.ndarray:
        """One number where all are equal, so that the printed model shows it."""
        return numbers[0] if len(set(numbers)) == 1 else np.reshape(numbers, shape)

    prior = slots[0].prior
    numbers = {key: table([slot.prior.parameters[key] for slot in slots]) for key in prior.parameters}
    if prior.distribution == "Wald" and prior.parameters.get("alpha"):  # PyMC's own transform ignores the shift
        return pm.Wald(
            name, **numbers, dims=dims, default_transform=Interval(bounds_fn=lambda *_: (numbers["alpha"], None))
        )
    if all(slot_support(slot) == own_range(slot.prior) for slot in slots):
        return getattr(pm, prior.distribution)(name, **numbers, dims=dims)
    lower, upper = (table(ends) for ends in zip(*map(slot_support, slots), strict=True))
    ends = {"lower": lower if np.isfinite(lower).any() else None, "upper": upper if np.isfinite(upper).any() else None}
    if has_logcdf(prior):
        return pm.Truncated(name, distribution(prior.distribution, numbers), **ends, dims=dims)
    return _truncated(name, prior.distribution, numbers, ends, table([_mass(slot) for slot in slots]), dims)


def _mass(slot: Slot) -> float:
    """The prior's probability within its parameter's range."""
    found = integrate.tanhsinh(lambda value: np.exp(log_density(slot.prior, value)), *slot_support(slot), minlevel=6)
    return float(found.integral)


def _truncated(
    name: str,
    kind: str,
    numbers: Mapping[str, float | np.ndarray],
    ends: Mapping[str, float | np.ndarray | None],
    mass: float | np.ndarray,
    dims: tuple[str, ...],
) -> TensorVariable:
    """For a distribution that `pm.Truncated` can draw from, but has no density of."""

    def whole(given: Sequence[TensorVariable]) -> TensorVariable:
        return distribution(kind, dict(zip(numbers, given, strict=True)))

    def draws(*given: TensorVariable) -> TensorVariable:
        return pm.Truncated.dist(whole(given[:-1]), **ends, size=given[-1])

    def logp(value: TensorVariable, *given: TensorVariable) -> TensorVariable:
        inside = (value > ends["lower"]) & (value < (np.inf if ends["upper"] is None else ends["upper"]))
        return pm.math.switch(inside, pm.logp(whole(given), value) - np.log(mass), -np.inf)

    bounds = Interval(bounds_fn=lambda *_: tuple(ends.values()))
    options = {"class_name": f"Truncated{kind}", "default_transform": bounds, "dims": dims}
    return pm.CustomDist(name, *numbers.values(), dist=draws, logp=logp, **options)
