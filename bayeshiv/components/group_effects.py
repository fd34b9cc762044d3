"""A normal effect on the linear predictor for each group, such as a clinic or a patient."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood, in_batches
from bayeshiv.core.outputs import Check, Curve, Quantity
from bayeshiv.core.parameters import Arrays, Given, Level, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError, listing
from bayeshiv.files import Table
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL
from bayeshiv.numerics.hermite import Rule, adaptive_rule
from bayeshiv.numerics.rows import run_starts

GROUP_SD, GROUP_EFFECT, GROUP_LATENT = "group_sd", "group_effect", "group_latent"
#: A gradient takes as many nodes at once as make this many cells.
_AT_ONCE = 500_000
#: The MLE takes the first number of nodes that agrees with the next to `_AGREEMENT`, at the next deviation up.
_NODES, _DEVIATIONS = (3, 5, 7, 11, 17, 25, 41, 61), (0.05, 0.15, 0.3, 0.5, 1.0)
_AGREEMENT = 1e-4
#: So many groups settle `group_sd` well enough for the sampler to take longer steps.
_MANY_GROUPS = 200


def _spread(xp: Namespace, values: Values, arrays: Arrays) -> Array:
    """An effect is sampled in units of its approximate posterior standard deviation, given `group_sd`."""
    return xp.sqrt(1 + arrays["group_information"] * values[GROUP_SD] ** 2)


class GroupEffects(Likelihood):
    """A model's own likelihood, `inner`, with the effects. What is not defined here is that likelihood's.

    Given the effects, as `ROW_EFFECT` among the values, it is that likelihood. Without them they are integrated out.
    """

    def __init__(
        self, plain: Likelihood, inner: Likelihood, column: str, labels: tuple[str, ...], codes: np.ndarray
    ) -> None:
        """`plain` takes no effects. `codes` is the place among `labels` of each row of the user's table."""
        self._plain = plain
        self._counts: dict[float, int] = {}
        self.inner, self.column, self.labels, self.codes = inner, column, labels, codes
        assert inner.members is not None
        self._group = np.zeros(len(inner.arrays["weight"]), dtype=int)
        self._group[inner.members[1]] = codes[inner.members[0]]
        self._order = np.argsort(self._group, kind="stable")
        self._starts = run_starts(self._group[self._order])
        #: The places of the groups that have subjects in this stratum.
        self.present = self._group[self._order][self._starts]
        self._sd = Parameter(GROUP_SD, POSITIVE, Prior("HalfNormal", sigma=1.0), (column,), attainable=True, reach=8)
        # These have defaults in the base class, which `__getattr__` would never get past.
        for name in set(vars(Likelihood)) & set(Likelihood.__annotations__):
            setattr(self, name, getattr(inner, name))
        self.parameters = (*inner.parameters, self._sd)
        self.recorded = (*inner.recorded, Parameter(GROUP_EFFECT, REAL, labels=labels))
        self.starts = min(inner.starts, 2)
        accept = 0.8 if len(self.present) >= _MANY_GROUPS else 0.9
        self.sampler = {"tune": 500, "target_accept": max(inner.sampler.get("target_accept", 0), accept)}

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return self.inner.arrays | {"group_of_row": self.codes, "group_information": self._information}

    @cached_property
    def _information(self) -> np.ndarray:
        """Of each group on its own effect, at the start."""
        start = {name: np.tile(value, (3, 1)) for name, value in self.inner.start().items()}
        below, middle, above = self.by_group(start, np.array([[-0.1], [0.0], [0.1]]) + np.zeros(len(self.labels)))
        return np.clip(np.nan_to_num((2 * middle - below - above) / 0.1**2), 0, 1e12)

    # Given the effects

    def by_group(self, values: Values, effects: np.ndarray) -> np.ndarray:
        """Each group's log-likelihood. The values are broadcast to the effects, which have shape (..., groups)."""
        own = {name: np.broadcast_to(value, (*effects.shape[:-1], value.shape[-1])) for name, value in values.items()}

        def sums(part: Values) -> np.ndarray:
            terms = self.inner.row_terms(NUMPY, part | {ROW_EFFECT: part[GROUP_EFFECT][..., self.codes]}, arrays)
            found = np.zeros(part[GROUP_EFFECT].shape)
            found[..., self.present] = np.add.reduceat((terms * arrays["weight"])[..., self._order], self._starts, -1)
            return found

        arrays = self.inner.arrays
        with np.errstate(all="ignore"):  # far nodes may be impossible
            found = in_batches(sums, own | {GROUP_EFFECT: effects}, self.cost)
        return np.where(np.isnan(found), -np.inf, found)

    def row_terms(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        return self.inner.row_terms(xp, values, arrays)

    def total(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        if ROW_EFFECT in values:
            return self.inner.total(xp, values, arrays)
        return self.marginal(values, self.rule(values))

    @property
    def cost(self) -> int:
        return max(self.inner.cost, len(self.codes))

    # With the effects integrated out

    def _at_standard(self, values: Values, standard: np.ndarray) -> np.ndarray:
        return self.by_group(values, values[GROUP_SD] * standard)

    def rule(self, values: Values, nodes: int | None = None) -> Rule:
        """For each group's effect over `group_sd`."""
        shape = (*values[GROUP_SD].shape[:-1], len(self.labels))
        longest = 2 / np.maximum(values[GROUP_SD], 0.5)
        return adaptive_rule(partial(self._at_standard, values), shape, nodes or self._count(values), longest)

    def marginal(self, values: Values, rule: Rule) -> np.ndarray:
        return NUMPY.logsumexp(np.moveaxis(self._at_standard(values, rule.nodes) + rule.log_weights, 0, -1)).sum(-1)

    def _count(self, values: Values) -> int:
        """How many nodes serve these values. The smaller the deviation, the nearer to normal each integrand is."""
        sd = next((item for item in _DEVIATIONS if np.max(values[GROUP_SD]) <= item), _DEVIATIONS[-1])
        if sd not in self._counts:
            trial = self.inner.start() | {GROUP_SD: np.array([sd])}
            found = ((count, self.marginal(trial, self.rule(trial, count))) for count in _NODES)
            agreeing = (count for (count, one), (_, other) in pairwise(found) if abs(one - other) < _AGREEMENT * sd)
            self._counts[sd] = next(agreeing, _NODES[-1])
        return self._counts[sd]

    def quadrature_error(self, values: Values) -> float:
        finer = self.rule(values, 2 * self._count(values) + 1)
        return float(abs(self.loglik(values) - self.marginal(values, finer)))

    def value_and_gradient(self, values: Values, weights: np.ndarray | None = None) -> tuple[float, Values] | None:
        """A group's gradient is the mean over its nodes of the gradient given the effect, weighted by their shares."""
        if ROW_EFFECT in values:
            return self.inner.value_and_gradient(values, weights)
        assert weights is None, "rows have no terms of their own once the effects are integrated out"
        rule, own = self.rule(values), {item.name: values[item.name] for item in self.inner.parameters}
        logs = self._at_standard(values, rule.nodes) + rule.log_weights
        totals = NUMPY.logsumexp(logs.T)
        shares = np.exp(logs - totals)[:, self._group] * self.inner.arrays["weight"]
        gradient = {item.name: np.zeros(item.size) for item in self.parameters}
        for part in np.array_split(np.arange(len(logs)), min(len(logs), len(logs) * self.cost // _AT_ONCE + 1)):
            nodes = rule.nodes[part][:, self.codes]
            found = self.inner.value_and_gradient(own | {ROW_EFFECT: values[GROUP_SD] * nodes}, shares[part])
            if found is None:
                return None
            slopes = found[1] | {GROUP_SD: np.vdot(found[1][ROW_EFFECT], nodes)}
            gradient = {name: item + slopes[name] for name, item in gradient.items()}
        return float(totals.sum()), gradient

    def effects_given(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each group's effect, given its data and these unbatched values."""
        rule = self.rule(values)
        logs = self._at_standard(values, rule.nodes) + rule.log_weights
        shares, effects = np.exp(logs - NUMPY.logsumexp(logs.T)), values[GROUP_SD] * rule.nodes
        mean = np.sum(shares * effects, axis=0)
        return mean, np.sqrt(np.sum(shares * (effects - mean) ** 2, axis=0))

    def start(self) -> Values:
        return self.inner.start() | {GROUP_SD: np.array([0.4])}

    def read(self, given: Given) -> Values:
        return self.inner.read(given) | {GROUP_SD: given.require(self._sd)}

    # The posterior

    def sampled(self, named: Collection[str]) -> tuple[Parameter, ...]:
        return (*self.inner.sampled(named), self._sd, Parameter(GROUP_LATENT, REAL, labels=self.labels, spread=_spread))

    def sampled_start(self) -> Values:
        return self.inner.sampled_start() | {GROUP_SD: np.array([0.4])}

    def effects_of(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """Each group's, from sampled values."""
        return values[GROUP_LATENT] * values[GROUP_SD] / _spread(xp, values, arrays)

    def natural(self, xp: Namespace, values: Values, arrays: Arrays) -> Values:
        values = self.inner.natural(xp, values, arrays)
        if GROUP_EFFECT not in values and GROUP_LATENT in values:
            values = values | {GROUP_EFFECT: self.effects_of(xp, values, arrays)}
        if ROW_EFFECT not in values and GROUP_EFFECT in values:
            values = values | {ROW_EFFECT: values[GROUP_EFFECT][..., arrays["group_of_row"]]}
        return values

    def working(self, sampled: Collection[Parameter]) -> list[Parameter]:
        own = [item for item in sampled if item.name not in (GROUP_SD, GROUP_LATENT)]
        return [*self.inner.working(own), self._sd, self.recorded[-1]]

    def for_sampler(self, draws: Values | None = None, wide: bool = False) -> Self:
        if (inner := self.inner.for_sampler(draws, wide)) is self.inner:
            return self
        fixed = type(self)(self._plain, inner, self.column, self.labels, self.codes)
        vars(fixed)["_information"] = self._information
        return fixed

    def common_axes(self, latent: str) -> np.ndarray | None:
        return None if latent == GROUP_LATENT else self.inner.common_axes(latent)

    def with_row_effect(self) -> Self:
        return type(self)(self._plain, self._plain.with_row_effect(), self.column, self.labels, self.codes)

    # What a fit gives

    def _sd_row(self) -> Quantity:
        return Quantity.of(self._sd, "the standard deviation of the groups' effects", headline=True)

    def quantities(self) -> list[Quantity]:
        return [*self.inner.quantities(), self._sd_row()]

    def _rests_on_effects(self, function: Callable[[Values], np.ndarray]) -> bool:
        if not self.totals_by_row:
            return False
        start = self.inner.start()
        return not np.allclose(function(start), function(start | {ROW_EFFECT: np.ones(len(self.codes))}), rtol=1e-9)

    def mle_quantities(self) -> list[Quantity]:
        """A total over the groups rests on their effects, which the MLE integrates out."""
        return [*(item for item in self.inner.mle_quantities() if not self._rests_on_effects(item)), self._sd_row()]

    def adds_up_groups(self, name: str) -> bool:
        """Whether this curve does."""
        if not self.totals_by_row:
            return False
        curve = self.inner.curve(name)
        return self._rests_on_effects(partial(curve, at=curve.at))

    def curve(self, name: str, **options: Any) -> Curve:
        curve = self.inner.curve(name, **options)

        def function(values: Values, at: np.ndarray) -> np.ndarray:
            if ROW_EFFECT not in values:
                raise DataError(
                    "A subject's curve rests on their group's effect, which the MLE integrates out. Use sample()."
                )
            return curve.function(values, at)

        return replace(curve, function=function) if options.get("subject") is not None else curve

    def expected_curve(self, name: str, **options: Any) -> Curve:
        return self.inner.expected_curve(name, **options)

    def effects(self) -> dict[str, list[tuple[str, int]]]:
        return self.inner.effects()

    def compared(self) -> tuple[str, ...]:
        return self.inner.compared()

    # Generating data

    def completed(self, values: Values, rng: np.random.Generator) -> Values:
        if ROW_EFFECT in values:
            return values
        return values | {ROW_EFFECT: rng.normal(0, values[GROUP_SD], len(self.labels))[self.codes]}

    def checks(self) -> list[Check]:
        def with_effects(check: Check) -> Check:
            return replace(check, replicate=lambda values, rng: check.replicate(self.completed(values, rng), rng))

        return [with_effects(check) for check in self.inner.checks()]

    def outcomes(self) -> np.ndarray:
        return self.inner.outcomes()

    def draw_outcomes(self, values: Values, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.inner.draw_outcomes(self.completed(values, rng), counts, rng)


def with_group_effects(
    strata: Mapping[Level, Likelihood], table: Table | None, arguments: Mapping[str, Any], subject: str | None
) -> dict[Level, Any]:
    """The strata with the effects that the argument `group_effects` asks for, if any."""
    column = arguments.get("group_effects")
    if column is None:
        return dict(strata)
    if not isinstance(column, str) or table is None:
        raise DataError(f"`group_effects` takes the name of one column of the data, not {column!r}.")
    if column == arguments.get("by"):
        raise DataError(f"`by` and `group_effects` both name column {column!r}. Keep one, or give pool=True with `by`.")
    groups = table.labels(column)
    table.finish()
    labels, codes = tuple(map(str, groups.categories)), np.asarray(groups.codes, dtype=np.int64)
    if subject is not None:
        subjects = np.asarray(table.labels(subject).codes)
        last = np.zeros(subjects.max() + 1, dtype=int)
        last[subjects] = codes
        cause = "the subject's rows are in more than one group"
        table.problem(codes != last[subjects], column, cause, "Give each subject one label.")
        table.finish()
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    found = {
        level: GroupEffects(item, item.with_group_effect(firsts[places]), column, labels, codes)
        for level, item in strata.items()
    }
    if lone := [level or "the data" for level, item in found.items() if len(item.present) < 2]:
        raise DataError(f"`group_effects` needs two or more labels in column {column!r}, but {listing(lone)} has one.")
    return found
