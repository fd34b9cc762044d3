"""The interface between a model and the engines that fit it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np

from bayeshiv.errors import DataError
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.tape import TRACED, NotTraceable, trace

from .outputs import Check, Curve, Quantity, Row
from .parameters import Arrays, Given, Level, Parameter, Values

_CELLS_AT_ONCE = 2_000_000
_FEW_CELLS, _MANY_SUBJECTS = 60_000, 1e6
#: The key, among working values, of a term in the linear predictor for each row of the user's table.
ROW_EFFECT = "row_effect"


class Likelihood(ABC):
    """One stratum's likelihood. It must pickle, so it stores no lambdas.

    Attributes
    ----------
    parameters
        The working parameters, which the MLE searches. Every stratum of a model has the same ones.
    arrays
        Numeric data, with no NaN. The functions over `xp` read data from their `arrays` argument, so that
        one compiled sampler serves all data of the same form. ``arrays["weight"]`` is how many subjects
        each distinct row stands for.
    """

    parameters: tuple[Parameter, ...]
    arrays: dict[str, np.ndarray]
    #: For each record: its number in the user's table, its distinct row, and how many subjects it stands for.
    #: This lines subjects up between models that merge rows differently; None if a row is its own record.
    members: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    #: Names that can take a prior beside those of `parameters` and of the default `sampled`.
    alternatives: tuple[str, ...] = ()
    #: Parameters that the posterior holds at their empirical-Bayes estimates, unless they are given a prior.
    held: tuple[str, ...] = ()
    #: Working values that `natural` can give beside those of `parameters`, which the PyMC model records.
    recorded: tuple[Parameter, ...] = ()
    #: What `attach` takes among its `values` beside parameters, for the model's `generate` to read.
    inputs: tuple[str, ...] = ()
    #: The sampled parameters that `pool` leaves to each level of `by`, because they measure its size.
    unpooled: tuple[str, ...] = ("expected_cases",)
    #: The sampled parameters that have one value in all levels, with or without `pool`.
    shared: tuple[str, ...] = ()
    #: Whether some rows or curves depend on `ROW_EFFECT`. Otherwise they are for an effect of 0.
    totals_by_row: bool = False
    #: Whether `curve` takes a `subject` as its row in the user's table, in place of the user's name for it.
    subjects_by_row: bool = False
    #: Whether `outcomes` has further columns, with the windows in which each time was seen.
    has_windows: bool = False
    #: How many parameters the likelihood maximises out by itself, which AIC counts.
    profiled: int = 0
    #: Whether it is known to have an upper bound, as one with no density has.
    is_bounded: bool = False
    #: How many starts the MLE uses.
    starts: int = 5
    #: Defaults for the sampler: `draws`, `tune`, `target_accept`, `adaptation`, `maxdepth`.
    sampler: Mapping[str, Any] = {}
    #: What replaces some of those where `bent` is not used: with `pool`, and in a user's own PyMC model.
    unbent_sampler: Mapping[str, Any] = {}

    # The likelihood, written once over NumPy or PyTensor

    @abstractmethod
    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """The log-likelihood of one subject of each distinct row, shape (..., rows)."""

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """The log-likelihood, shape (...)."""
        return xp.sum(arrays["weight"] * self.row_terms(xp, values, arrays), axis=-1)

    def value_and_gradient(self, values: Values, weights: np.ndarray | None = None) -> tuple[float, Values] | None:
        """The total and its gradient in each working value, unbatched; None to use differences.

        `weights` stand in for the rows' own. They may be led by the same axis as `ROW_EFFECT`, which is summed over.
        """
        weights = self.arrays["weight"] if weights is None else weights
        if not self.prefers_tape(len(np.atleast_2d(weights))):
            return None

        def terms(own: Values) -> Array:
            own = {name: np.broadcast_to(item, (*weights.shape[:-1], item.shape[-1])) for name, item in own.items()}
            return self.row_terms(TRACED, own, self.arrays)

        try:
            found, pullback = trace(terms, values)
        except NotTraceable:
            return None
        gradient = pullback(weights)
        finite = all(np.isfinite(item).all() for item in gradient.values())
        return (float(np.vdot(found, weights)), gradient) if finite else None

    def joined_gradient(self, joined: np.ndarray) -> tuple[float, np.ndarray] | None:
        """`value_and_gradient` with the parameters' values in one vector, where a kernel takes them so; or None."""
        return None

    def prefers_tape(self, draws: int) -> bool:
        """On few rows, one call for all the differences is quicker, unless large weights would round them away."""
        steps = 2 * sum(item.size for item in self.parameters)
        return draws > 1 or steps * self.cost > _FEW_CELLS or self.arrays["weight"].sum() > _MANY_SUBJECTS

    @property
    def cost(self) -> int:
        """The cells in the largest array that one evaluation makes, which sets the size of a batch."""
        return max((np.size(array) for array in self.arrays.values()), default=1)

    @abstractmethod
    def start(self) -> Values:
        """Sensible working values, from the data."""

    # The posterior

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        """The parameters that carry priors, given the names that the user put priors on."""
        return self.parameters

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        """The working values, from those of `sampled`."""
        return values

    def working(self, sampled: Collection[Parameter]) -> list[Parameter]:
        """What `natural` gives from these."""
        known = {item.name: item for item in (*self.parameters, *self.recorded, *sampled)}
        return [known[name] for name in self.working_values({item.name: np.full(item.size, 0.5) for item in sampled})]

    def for_sampler(self, draws: Values | None = None, wide: bool = False) -> Self:
        """The form that is compiled. One that approximates is accurate near the mode and at these `draws`.

        `wide` asks for a greater reach, for a sampler that cannot start again.
        """
        return self

    def common_axes(self, latent: str) -> np.ndarray | None:
        """Where each level turns a latent vector its own way: the orthogonal matrix that turns it back."""
        return None

    def with_row_effect(self) -> Self:
        """The same, with its linear predictor shifted by any `ROW_EFFECT` among the values."""
        raise DataError("This model has no linear predictor, so it takes no `effect` or `group_effects`.")

    def with_group_effect(self, first_rows: np.ndarray) -> Self:
        """As `with_row_effect`, where each row of the table has the effect of its group's first row."""
        return self.with_row_effect()

    def bent(self, xp: Namespace, latent: Array, values: Values, arrays: Arrays) -> tuple[Array, Array]:
        """A latent parameter from the sampler's coordinates, given the earlier `values`, and the map's log volume."""
        return latent, 0.0

    def sampled_start(self) -> Values:
        """Where chains start, by sampled name. One left out starts at its prior's median, or 0 if latent."""
        start = self.start()
        return {quantity.name: quantity(start) for quantity in self.quantities()} | start

    def sampled_spreads(self) -> Values:
        """By sampled name and on its linked scale: rows whose outer products add up to a rough posterior covariance.

        NUTS then starts out with that covariance, which is slow to learn for many parameters.
        """
        return {}

    # What a fit gives

    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """The rows of a summary, in order."""

    def mle_quantities(self) -> list[Quantity]:
        """Those that the MLE has, where some rest on a prior."""
        return self.quantities()

    @abstractmethod
    def curve(self, name: str, **options: Any) -> Curve:
        """One of the model's `_curve_names`."""

    def expected_curve(self, name: str, **options: Any) -> Curve:
        """The curve as a fit shows it, but for chance variation that the fit adds."""
        return self.curve(name, **options)

    def checks(self) -> list[Check]:
        return []

    def effects(self) -> dict[str, list[tuple[str, int]]]:
        """For each covariate, the (parameter, element) pairs whose linked value is 0 if it has no effect."""
        return {}

    def compared(self) -> tuple[str, ...]:
        """The parameters that the test of `by` holds equal across strata."""
        return tuple(parameter.name for parameter in self.parameters)

    def expected(self, values: Values) -> Likelihood | None:
        """This likelihood on the data expected at `values`; its curvature there is the expected information."""
        return None

    # Generating data

    @abstractmethod
    def outcomes(self) -> np.ndarray:
        """What each distinct row shows, as one finite number: the value of PyMC's observed variable."""

    @abstractmethod
    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New outcomes at unbatched values: so many for the first row, then for the second, and so on."""

    def completed(self, values: Values, rng: np.random.Generator) -> Values:
        """Unbatched values with a draw of whatever else a new study needs, such as the groups' effects."""
        return values

    def row_names(self) -> list[str]:
        """A label for each distinct row, where there are no `members`."""
        return [str(place) for place in range(len(self.arrays["weight"]))]

    def read(self, given: Given) -> Values:
        """Working values from a user's."""
        return {parameter.name: given.require(parameter) for parameter in self.parameters}

    # Shared

    def rows(self, level: Level) -> list[Row]:
        return [row for quantity in self.quantities() for row in quantity.rows(level)]

    def working_values(self, sampled: Values) -> Values:
        """`natural` in NumPy."""
        # Prior draws go far out, where a value rightly overflows to inf or 0.
        with np.errstate(over="ignore", divide="ignore"):
            return self.natural(NUMPY, sampled, self.arrays)

    def loglik(self, values: Values) -> np.ndarray:
        """The total in NumPy, for values with any batch axes."""
        return in_batches(lambda part: self.total(NUMPY, part, self.arrays), values, self.cost)

    def pointwise(self, values: Values) -> np.ndarray:
        """The row terms in NumPy, for values with any batch axes."""
        return in_batches(lambda part: self.row_terms(NUMPY, part, self.arrays), values, self.cost)


def in_batches(function: Callable[[Values], np.ndarray], values: Values, cost: int) -> np.ndarray:
    """Apply a function over the batch axes of `values`, a few draws at a time to bound memory."""
    batch = next(iter(values.values())).shape[:-1]
    if not batch:
        return np.asarray(function(values))
    count = int(np.prod(batch))
    flat = {name: value.reshape(count, value.shape[-1]) for name, value in values.items()}
    step = max(1, _CELLS_AT_ONCE // max(cost, 1))
    parts = [function(select(flat, slice(first, first + step))) for first in range(0, count, step)]
    result = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return result.reshape(*batch, *result.shape[1:])


def select(values: Values, index: object) -> Values:
    """Index the batch axes of every value."""
    return {name: value[index] for name, value in values.items()}
