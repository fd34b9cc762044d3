"""Score tests: whether the likelihood would rise if the model could depart from itself in some direction.

They need no refit. Each is a regression of residuals on the directions, after the fitted parameters have taken what
they can. That is Neyman's C(α) test, which holds near the MLE as well as at it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special
from scipy.linalg import lapack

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
#: A wave with less than this share of the best known one's information rests on a few subjects, and is left out.
_WEAK = 0.03
#: The share of the chance of an alarm that goes to the likeliest direction, where there is one.
_LEAD = 0.8


def smooth_contrasts(count: int) -> np.ndarray:
    """Columns that wave ever faster over `count` bins, and are ever smaller."""
    order = np.arange(count)
    return np.cos(np.pi * np.outer(order + 0.5, order) / count) / (1 + order)


def _axes(covariance: np.ndarray, scale: np.ndarray, least: float) -> np.ndarray:
    """Independent combinations of variance 1, the best known last, of those whose scaled variance is over `least`."""
    if len(scale) == 1:  # the commonest case, and the checks' time is mostly that of such calls
        return covariance**-0.5 if covariance[0, 0] * scale[0] ** 2 > least else covariance[:, :0]
    column = scale[:, None]
    sizes, axes, _ = lapack.dsyev(covariance * scale * column)
    first = sizes.searchsorted(least)
    return column * axes[:, first:] / np.sqrt(sizes[first:])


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
        information = slopes.T @ slopes
        # Such as a rate with no event: its scores are tiny and all alike, and would soak up any residual.
        scale = (information.diagonal() > _FAINT**2) / np.sqrt(information.diagonal() + 1e-300)
        basis = slopes @ _axes(information, scale, 1e-10)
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

    def test(self, directions: np.ndarray, events: Sequence[float], lead: bool = False) -> Test:
        """All the directions together. With `lead`, the first is the likeliest, and is also tested by itself.

        `events` is how many each direction bears on.
        """
        if not (kept := [at for at, own in enumerate(events) if own >= FEWEST]):
            return TOO_FEW
        if len(kept) < len(events):
            directions = directions[:, kept]
        scores, covariance, whole, taken = self._moments(directions)
        axes, first = _axes(covariance, whole**-0.5, _LEFT), None
        if not axes.size:
            return _NO_FREEDOM
        if lead and kept[0] == 0 and covariance[0, 0] > _LEFT * whole[0]:
            first = np.array([[covariance[0, 0] ** -0.5], *[[0.0]] * (len(kept) - 1)])
        statistic, df, p, led = self._judged(directions, scores, taken, axes, first, most := max(events))
        changes = (scores / np.maximum(covariance.diagonal(), _LEFT * whole)).tolist()
        worst, size = 0, (statistic - df) / most
        if not led:
            each = [min(own * score, statistic) for own, score in zip(changes, scores.tolist(), strict=True)]
            worst = each.index(max(each))
            size = max(size, *[(own - df) / events[at] for own, at in zip(each, kept, strict=True)])
        return Test(statistic, df, p, max(size, 0) ** 0.5, worst=kept[worst], change=changes[worst])

    def smooth_test(self, waves: np.ndarray, events: float, unseen: Array = 0.0) -> Test:
        """The best known combination of the `waves`, and up to four together. `unseen` adds to their covariance."""
        if events < FEWEST:
            return TOO_FEW
        scores, covariance, whole, taken = self._moments(waves)
        if not (axes := _axes(covariance + unseen, np.full(len(whole), whole.max() ** -0.5), _LEFT)[:, -4:]).size:
            return _NO_FREEDOM
        variances = (axes**2).sum(axis=0)
        axes = axes[:, _WEAK * variances <= variances[-1]]
        statistic, df, p, _ = self._judged(waves, scores, taken, axes, axes[:, -1:], events)
        return Test(statistic, df, p, (max(statistic - df, 0) / events) ** 0.5)

    def _judged(
        self,
        directions: np.ndarray,
        scores: np.ndarray,
        taken: np.ndarray,
        axes: np.ndarray,
        first: np.ndarray | None,
        events: float,
    ) -> tuple[float, int, float, bool]:
        """The statistic, df and p along all the `axes` or the `first` alone, whichever is surer; and which."""
        df = axes.shape[1]
        parts = [(slice(df), 1.0)]
        if first is not None and df > 1:
            axes, parts = np.concatenate([axes, first], axis=1), [(slice(df), 1 - _LEAD), (slice(df, None), _LEAD)]
        squares, doubts = ((scores @ axes) ** 2).tolist(), [0.0] * axes.shape[1]
        if self.subjects is not None:  # a variance that rests on a few large scores is unsure, as in a t test
            left = directions @ axes
            left -= self.basis @ (taken @ axes)
            left *= left
            left *= left
            doubts = ((1 / self.subjects) @ left).tolist()
        found = []
        for own, share in parts:
            statistic, count, doubt = sum(squares[own]), len(squares[own]), sum(doubts[own])
            p = (
                special.fdtrc(count, min(count / doubt, events), statistic / count)
                if doubt
                else special.chdtrc(count, statistic)
            )
            found.append((statistic, count, min(float(p) / share, 1.0), share == _LEAD))
        return min(found, key=lambda own: own[2])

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
        return Test(statistic, 1, p, abs(float(np.expm1(change))), meaning, worst=worst, change=change, located=True)


def nudged(parameters: Sequence[Parameter], values: Values, more: int = 0) -> Values:
    """A batch: the values, then with a `STEP` in each element of each parameter, and then `more` times unchanged."""
    count, first = 1 + sum(item.size for item in parameters) + more, 1
    batch = {name: np.array(value, float, ndmin=2).repeat(count, 0) for name, value in values.items()}
    for item in parameters:
        own = batch[item.name]
        own[first : first + item.size].flat[:: item.size + 1] += STEP * item.scales * item.domain.slope(own[0])
        first += item.size
    return batch


def differences(terms: np.ndarray) -> np.ndarray:
    """Slopes, shape (terms, nudges), from the terms at a `nudged` batch. An impossible term has none."""
    slopes = (terms[1:] - terms[0]).T / STEP
    return np.where(np.abs(slopes) < 1e8, slopes, 0.0)


def term_slopes(
    likelihood: Likelihood,
    values: Values,
    slopes: Callable[[Values], np.ndarray],
    departures: Values,
    source: np.ndarray,
) -> np.ndarray:
    """The slopes of each term of a likelihood: in its parameters, and then in some departures from the model.

    `departures` has rows of further values for `slopes`: the model itself, and then each departure. Each term has its
    `source` in the user's table. With group effects the slopes are averaged over each group's effect.
    """
    count, more = sum(item.size for item in likelihood.parameters), len(next(iter(departures.values()))) - 1
    names = [item.name for item in likelihood.parameters] + ["log_levels"] * ("log_levels" in values)
    values = {name: values[name] for name in names}
    batch = nudged(likelihood.parameters, values, more)
    batch |= {name: rows.repeat([count + 1] + [1] * more, axis=0) for name, rows in departures.items()}
    if not isinstance(likelihood, GroupEffects):
        return slopes(batch)
    rule, group = likelihood.rule(values), likelihood.codes[source]
    logs = likelihood.by_group(values, values[GROUP_SD] * rule.nodes) + rule.log_weights
    return sum(  # type: ignore[return-value]
        share[group, None] * slopes(batch | {ROW_EFFECT: batch[GROUP_SD] * nodes[likelihood.codes]})
        for nodes, share in zip(rule.nodes, np.exp(logs - NUMPY.logsumexp(logs.T)), strict=True)
        if share.max() > 1e-4
    )


class Scores:
    """Subjects are independent, so the outer products of their scores estimate the information under any censoring.

    Each row stands for `weight` subjects. `own` has its scores in the parameters, and `pace` in a factor on its hazard.
    """

    def __init__(
        self, likelihood: Likelihood, own: np.ndarray, pace: np.ndarray, source: np.ndarray, weight: np.ndarray
    ) -> None:
        self._weight, self._groups, subjects = weight, None, weight
        if isinstance(likelihood, GroupEffects):
            group = likelihood.codes[source]
            if len(likelihood.present) < _MANY_GROUPS:
                own = np.hstack([own, pace[:, None] * (group[:, None] == likelihood.present)])
            else:
                self._groups = np.unique(group, return_inverse=True)[1]
                subjects = np.ones(self._groups.max() + 1)
        self._roots, self._weighted = np.sqrt(subjects)[:, None], np.any(subjects != 1)
        self._residuals = Residuals.of(self._roots[:, 0], self._summed(own), subjects)

    def _summed(self, columns: np.ndarray) -> np.ndarray:
        if self._groups is None:
            return columns * self._roots if self._weighted else columns
        return np.column_stack([np.bincount(self._groups, self._weight * column) for column in columns.T])

    def test(self, directions: np.ndarray, events: Sequence[float], lead: bool = False) -> Test:
        return self._residuals.test(self._summed(directions), events, lead)

    def smooth_test(self, by_bin: np.ndarray, events: float, contrasts: np.ndarray | None = None) -> Test:
        """Whether a smooth factor is missing over some bins, given the scores for a factor on each.

        Outer products count the events that happened. A bin that falls short needs the variance of those that did not:
        two thirds of it, which makes the statistic agree with the likelihood ratio to third order.
        """
        bins, basis = self._summed(by_bin), self._residuals.basis
        contrasts = smooth_contrasts(by_bin.shape[1]) if contrasts is None else contrasts
        information, taken = bins.T @ bins, basis.T @ bins
        axes = _axes(information, np.full(len(contrasts), information.max() ** -0.5), 1e-6)
        left = contrasts - axes @ axes.T @ taken.T @ taken @ contrasts
        unseen = left.T @ (np.maximum(-2 / 3 * self._residuals.values @ bins, 0)[:, None] * left)
        return self._residuals.smooth_test(bins @ contrasts, events, unseen)


def tallied(weight: np.ndarray, observed: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a `Tally`. The score for multiplying the hazard in a bin is its observed less its expected events."""
    seen, surplus = weight @ observed, weight @ scores
    return seen, seen - surplus, weight @ scores**2 + np.maximum(-surplus, 0)
