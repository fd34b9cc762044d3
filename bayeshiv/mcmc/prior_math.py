"""Priors as PyMC distributions: their range, draws and density. Importing this imports PyMC."""

from __future__ import annotations

import threading
from functools import lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.abstract import _logcdf
from pytensor.compile.mode import Mode

from bayeshiv.core.parameters import Arrays, Values
from bayeshiv.core.prior_plan import PriorPlan, Slot
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import Domain

# These graphs run a few times each, so compiling them would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)
# A PyTensor function keeps its values in itself, so two threads must not call it at once.
_LOCK = threading.Lock()


def distribution(name: str, parameters: dict[str, Any], **options: Any) -> Any:
    return getattr(pm, name).dist(**parameters, **options)


@lru_cache(maxsize=4096)
def own_range(prior: Prior) -> tuple[float, float]:
    """Where the distribution has mass, read from the transform that PyMC would sample it with."""
    if prior.distribution == "Wald":  # its transform ignores the shift
        return prior.parameters.get("alpha", 0.0), np.inf
    variable = distribution(prior.distribution, prior.parameters)
    transform = transforms._default_transform(variable.owner.op, variable)
    if transform is transforms.log:
        return 0.0, np.inf
    if transform is transforms.logodds:
        return 0.0, 1.0
    if transform is transforms.circular:
        return -np.pi, np.pi
    if transform is None:
        return -np.inf, np.inf
    ends = zip(transform.args_fn(*variable.owner.inputs), (-np.inf, np.inf), strict=True)
    lower, upper = (limit if end is None else float(pt.as_tensor(end).eval(mode=INTERPRETED)) for end, limit in ends)
    return lower, upper


def has_logcdf(prior: Prior) -> bool:
    op = distribution(prior.distribution, prior.parameters).owner.op
    return _logcdf.dispatch(type(op)) is not _logcdf.dispatch(object)


def support(prior: Prior, domain: Domain, name: str) -> tuple[float, float]:
    lower, upper = max(own_range(prior)[0], domain.lower), min(own_range(prior)[1], domain.upper)
    if not lower < upper:
        raise DataError(f"{name} is {domain.name}, where its prior {prior} has no mass. Give another in `priors`.")
    return lower, upper


def slot_support(slot: Slot) -> tuple[float, float]:
    return support(slot.prior, slot.domain, slot.name)


def constrain(xp: Namespace, free: Array, lower: Array, upper: Array, ends: tuple[bool, bool]) -> tuple[Array, Array]:
    """From the real line into a range with the given finite `ends`; also the log of the map's slope."""
    if all(ends):
        return lower + (upper - lower) * xp.sigmoid(free), xp.log(upper - lower) - xp.softplus(free) - xp.softplus(
            -free
        )
    if any(ends):
        return (lower + xp.exp(free) if ends[0] else upper - xp.exp(free)), free
    return free, xp.zeros_like(free)


def unconstrain(value: Array, lower: float, upper: float) -> Array:
    """The inverse of `constrain`; not finite outside the range."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if np.isfinite(lower):
            return np.log(value - lower) - (np.log(upper - value) if np.isfinite(upper) else 0)
        return np.log(upper - value) if np.isfinite(upper) else np.asarray(value, dtype=float)


@lru_cache(maxsize=256)
def _functions(name: str, keys: tuple[str, ...]) -> tuple[Any, Any]:
    parameters = {key: pt.dscalar(key) for key in keys}
    value, size, generator = pt.dvector(), pt.lscalar(), pt.random.type.random_generator_type()
    density = pm.logp(distribution(name, parameters), value)
    draws = distribution(name, parameters, size=(size,), rng=generator)
    options = {"mode": INTERPRETED, "on_unused_input": "ignore"}
    return (
        pytensor.function([value, *parameters.values()], density, **options),
        pytensor.function([generator, size, *parameters.values()], draws, **options),
    )


def log_density(prior: Prior, value: np.ndarray) -> np.ndarray:
    density, _ = _functions(prior.distribution, tuple(prior.parameters))
    with _LOCK, np.errstate(all="ignore"):  # PyMC computes both branches of each switch
        return np.reshape(density(value.ravel(), *prior.parameters.values()), value.shape)


def draw_slot(slot: Slot, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the prior within its parameter's range, on the scale that the prior is stated on."""
    _, draw = _functions(slot.prior.distribution, tuple(slot.prior.parameters))
    lower, upper = slot_support(slot)
    kept = np.empty(0)
    for size in (count, 4 * count + 100, 100 * count + 10_000):
        with _LOCK:
            values = draw(rng.spawn(1)[0], size, *slot.prior.parameters.values())
        kept = np.concatenate([kept, values[(values > lower) & (values < upper)]])
        if len(kept) >= count:
            return kept[:count]
    raise DataError(
        f"{slot.name} is {slot.domain.name}, where its prior {slot.prior} has under 1% of its mass. "
        "Give another in `priors`."
    )


def draw_prior(plan: PriorPlan, arrays: Arrays, count: int, rng: np.random.Generator) -> Values:
    """Draws of every sampled parameter, shape (count, size)."""
    values: Values = {}
    for parameter in plan.parameters:
        if parameter.spread is not None:
            values[parameter.name] = parameter.spread(NUMPY, values, arrays) * rng.normal(size=(count, parameter.size))
            continue
        drawn = [(slot, draw_slot(slot, count, rng)) for slot in plan.slots_of(parameter)]
        values[parameter.name] = np.stack([np.log(x) if slot.exponentiated else x for slot, x in drawn], axis=-1)
    return values
