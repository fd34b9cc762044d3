"""Score tests: whether the likelihood would rise if the model could depart from itself in some direction.

They need no refit. Each is a regression of residuals on the directions, after the fitted parameters have taken what
they can. That is Neyman's C(α) test, which holds near the MLE as well as at it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from bayeshiv.core.goodness import Test
from bayeshiv.core.likelihood import ROW_EFFECT, Likelihood
from bayeshiv.core.parameters import Parameter, Values
from bayeshiv.numerics import NUMPY, Array

from .group_effects import GROUP_SD, GroupEffects

STEP = 1e-5
#: A direction with fewer events than this is not tested.
FEWEST = 10
TOO_FEW = Test(why_not="There are too few events.")
_NO_FREEDOM = Test(why_not="The data vary too little in this respect, beyond what the model already fits.")
#: A direction of which the parameters leave less than this share is one of their own, but for rounding.
_LEFT = 1e-4
#: The root of the information on a parameter's log, below which the data have no say in it.
_FAINT = 0.15
#: With fewer groups than this, each group's effect counts as a parameter. With more, groups count as subjects do.
_MANY_GROUPS = 40


def smooth_contrasts(count: int) -> np.ndarray:
    """Columns that wave ever faster over `count` bins, and are ever smaller."""
    order = np.arange(count)
    return np.cos(np.pi * np.outer(order + 0.5, order) / count) / (1 + order)


@dataclass(frozen=True, eq=False)
class Residuals:
    """Independent residuals of variance 1. The fit has taken their part along the columns of `basis`."""

    values: np.ndarray
    basis: np.ndarray
    #: Where the variances are estimated from the scores themselves: how many subjects each row stands for.
    subjects: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray, slopes: np.ndarray, subjects: np.ndarray | None = None) -> Self:
        """`slopes` has a column for each fitted parameter."""
        lengths = np.linalg.norm(slopes, axis=0)
        # Such as a rate with no event: its scores are tiny and all alike, and would soak up any residual.
        slopes = slopes[:, lengths > _FAINT] / lengths[lengths > _FAINT]
        sizes, axes = np.linalg.eigh(slopes.T @ slopes)
        basis = slopes @ (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
        return cls(values - basis @ (values @ basis), basis, subjects)

    @classmethod
    def penalised(cls, values: np.ndarray, slopes: np.ndarray, precisions: np.ndarray) -> Self:
        """At the mode under independent normal priors."""
        information = slopes.T @ slopes
        root = np.linalg.cholesky(information + np.diag(precisions + 1e-12 * np.diag(information)))
        return cls(values, np.linalg.solve(root, slopes.T).T)

    def _moments(self, directions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The scores, their covariance, their variances if nothing had been fitted, and the part that was fitted."""
        whole, taken = directions.T @ directions, self.basis.T @ directions
        return self.values @ directions, whole - taken.T @ taken, whole.diagonal() + 1e-300, taken

    def test(self, directions: np.ndarray, events: np.ndarray | float, rank: int = 0, unseen: Array = 0.0) -> Test:
        """All the directions together, or the `rank` combinations of them on which the data say most.

        `events` is how many each direction bears on, and `unseen` is added to their covariance.
        """
        events = events + np.zeros(directions.shape[1])
        if not len(kept := np.flatnonzero(events >= FEWEST)):
            return TOO_FEW
        if len(kept) < len(events):
            directions, events = directions[:, kept], events[kept]
        scores, covariance, whole, taken = self._moments(directions)
        covariance, scale = covariance + unseen, (0 * whole + whole.max() if rank else whole) ** -0.5
        sizes, axes = np.linalg.eigh(covariance * scale * scale[:, None])
        if not (df := len(used := np.flatnonzero(sizes > _LEFT)[-rank:])):
            return _NO_FREEDOM
        axes = scale[:, None] * axes[:, used] / np.sqrt(sizes[used])
        statistic = float(np.sum((scores @ axes) ** 2))
        each = np.minimum(scores**2 / np.maximum(covariance.diagonal(), _LEFT * whole), statistic)
        size = np.sqrt(max((statistic - df) / events.max(), ((each - df) / events).max(), 0))
        p = special.chdtrc(df, statistic)
        if self.subjects is not None:  # a variance that rests on a few large scores is unsure, as in a t test
            squares = (directions @ axes - self.basis @ (taken @ axes)) ** 2
            p = special.fdtrc(df, min(df / np.sum((1 / self.subjects) @ squares**2), events.max()), statistic / df)
        return Test(statistic, df, float(p), float(size), worst=int(kept[each.argmax()]))

    def scan(self, directions: np.ndarray, meaning: str, only_low: bool = False, outlier: bool = False) -> Test:
        """The one direction that is most off, allowing for their number. Each is a change in the log of some means.

        `meaning` has places for the size, and for "high" or "low". An `outlier` is held against the others, since it
        may have inflated the very variances that the fit gives it.
        """
        scores, covariance, whole, _ = self._moments(directions)
        variances = np.diag(covariance)
        if not len(kept := np.flatnonzero((whole >= FEWEST) & (variances > _LEFT * whole))):
            return TOO_FEW
        z = scores[kept] / np.sqrt(variances[kept])
        z = -z if only_low else np.abs(z)
        worst = int(kept[np.argmax(z)])
        statistic, change = scores[worst] ** 2 / variances[worst], np.clip(scores[worst] / variances[worst], -5, 5)
        tail, others = special.ndtr(-z.max()), z[np.abs(kept - worst) > 2]
        if outlier and len(others) >= FEWEST:  # neighbours are correlated, so each counts for less than one
            tail = special.stdtr(0.7 * len(others), -z.max() / np.sqrt(np.mean(others**2)))
        # Hunter's bound: a direction that is much like the one before it adds little to the chance of an alarm.
        alike = covariance[kept[1:], kept[:-1]] / np.sqrt(variances[kept[1:]] * variances[kept[:-1]])
        rises = np.exp(-(special.ndtri(tail) ** 2) / 2) * np.arccos(np.minimum(np.abs(alike), 1)) / (2 * np.pi)
        p = min((2 - only_low) * (tail + np.minimum(rises, tail).sum()), 1.0)
        meaning = meaning.format("{}", "high" if change > 0 else "low")
        return Test(statistic, 1, p, abs(float(np.expm1(change))), meaning, worst=worst, located=True)


def mainly(first: Test, wider: Test) -> Test:
    """One test of the likeliest departure and a wider one, with most of the chance of an alarm given to the first."""
    if first.why_not or wider.why_not:
        return wider
    p, chosen = min((first.p_value / 0.7, 0), (wider.p_value / 0.3, 1))
    return replace((first, wider)[chosen], p_value=min(p, 1.0))


def nudged(parameters: Sequence[Parameter], values: Values, more: int = 0) -> Values:
    """A batch: the values, then with a `STEP` in each element of each parameter, and then `more` times unchanged."""
    count, first = 1 + sum(item.size for item in parameters) + more, 1
    batch = {name: np.tile(np.asarray(value, dtype=float), (count, 1)) for name, value in values.items()}
    for item in parameters:
        places = np.arange(item.size)
        batch[item.name][first + places, places] = item.domain.unlink(
            item.domain.link(values[item.name]) + STEP * item.scales
        )
        first += item.size
    return batch


def differences(terms: np.ndarray) -> np.ndarray:
    """Slopes, shape (terms, nudges), from the terms at a `nudged` batch. An impossible term has none."""
    slopes = (terms[1:] - terms[0]).T / STEP
    return np.where(np.abs(slopes) < 1e8, slopes, 0.0)


class Scores:
    """The slopes of each term of a likelihood: in its parameters, and then in some departures from the model.

    Subjects are independent, so the outer products of their scores estimate the information under any censoring and
    truncation. With group effects the scores are averaged over each group's effect.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        values: Values,
        slopes: Callable[[Values], np.ndarray],
        departures: Values,
        source: np.ndarray,
        weight: np.ndarray,
        starts: np.ndarray | None = None,
    ) -> None:
        """`departures` has rows of further values for `slopes`: the model itself, and then each departure.

        The first departure multiplies the whole hazard. Each term has its `source` in the user's table and its
        `weight`, and each subject's terms run from one of the `starts`, unless a term is a subject.
        """
        count, more = sum(item.size for item in likelihood.parameters), len(next(iter(departures.values()))) - 1
        values = {item.name: values[item.name] for item in likelihood.parameters} | (
            {"log_levels": values["log_levels"]} if "log_levels" in values else {}
        )
        batch = nudged(likelihood.parameters, values, more)
        batch |= {name: rows[np.maximum(np.arange(-count, more + 1), 0)] for name, rows in departures.items()}
        self.weight, self._starts, self._groups = weight, starts, None
        self._roots = np.sqrt(weight if starts is None else weight[starts])
        if not isinstance(likelihood, GroupEffects):
            self.own, self.departures = np.split(slopes(batch), [count], axis=1)
            self._residuals = Residuals.of(self._roots, self._summed(self.own), self._roots**2)
            return
        rule, group = likelihood.rule(values), likelihood.codes[source]
        logs = likelihood.by_group(values, values[GROUP_SD] * rule.nodes) + rule.log_weights
        found = sum(
            share[group, None] * slopes(batch | {ROW_EFFECT: batch[GROUP_SD] * nodes[likelihood.codes]})
            for nodes, share in zip(rule.nodes, np.exp(logs - NUMPY.logsumexp(logs.T)), strict=True)
            if share.max() > 1e-4
        )
        self.own, self.departures = np.split(found, [count], axis=1)
        if len(likelihood.present) < _MANY_GROUPS:
            effects = self.departures[:, :1] * (group[:, None] == likelihood.present)
            self._residuals = Residuals.of(self._roots, self._summed(np.hstack([self.own, effects])), self._roots**2)
        else:
            self._groups = np.unique(group, return_inverse=True)[1]
            ones = np.ones(self._groups.max() + 1)
            self._residuals = Residuals.of(ones, self._summed(self.own), ones)

    def _summed(self, columns: np.ndarray) -> np.ndarray:
        if self._groups is not None:
            return np.column_stack([np.bincount(self._groups, self.weight * column) for column in columns.T])
        return (columns if self._starts is None else np.add.reduceat(columns, self._starts)) * self._roots[:, None]

    def test(self, directions: np.ndarray, events: np.ndarray | float) -> Test:
        """`directions` are scores for each term, made of those of the departures and of what preceded the term."""
        return self._residuals.test(self._summed(directions), events)

    def smooth_test(self, by_bin: np.ndarray, events: float) -> Test:
        """Whether a smooth factor is missing over some bins, given the scores for a factor on each.

        Outer products count the events that happened. A bin that falls short needs the variance of those that did not.
        """
        bins, basis, contrasts = self._summed(by_bin), self._residuals.basis, smooth_contrasts(by_bin.shape[1])
        left = (np.eye(len(contrasts)) - np.linalg.lstsq(bins, basis @ (basis.T @ bins), rcond=1e-3)[0]) @ contrasts
        unseen = left.T @ (np.maximum(-self._residuals.values @ bins, 0)[:, None] * left)
        return mainly(*(self._residuals.test(bins @ contrasts, events, rank, unseen) for rank in (1, 4)))

    def counts(self, observed: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a `Tally`. The score for multiplying the hazard in a bin is its observed less its expected events."""
        seen, surplus = self.weight @ observed, self.weight @ scores
        return seen, seen - surplus, self.weight @ scores**2 + np.maximum(-surplus, 0)
