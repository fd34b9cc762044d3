"""The empirical-Bayes fit: the effects' mode, at standard deviations that the marginal likelihood gives.

The marginal likelihood is by Laplace's approximation with the expected information. Scoring steps in the effects, in
their standard deviations and in the overdispersion take turns.

The counts say little of some standard deviations, and holding those at their best values would leave the effects'
intervals too narrow. So each is held at its posterior root mean square, which gives the steps their expected variance.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg

from bayeshiv.components.count_noise import size_of
from bayeshiv.numerics.threads import one_blas_thread

from .effects import LEVEL, NOISE, Structure
from .numerics.kernel import hazards_and_means, information, total_and_gradient

#: On a very quiet day, the doubt about the fall in its origins, as a share of the fall that the weekdays suggest.
_DOUBT = 0.5
#: Until this many further periods bear it out, an abrupt change is taken for a run of shocks.
_CONFIRMED_AFTER = 4
#: In standard deviations: the first width of the shocks; the size below which wide steps are narrowed all at once; and
#: how far one may fall short of abrupt and stay wide.
_WIDE, _ORDINARY, _LEEWAY = 5.0, 1.5, 0.5
#: A hold-up is tried if it lies this many standard deviations out, and lowers the log of the reports by this much.
_HOLD_UP, _LEAST_HELD = 2.5, 0.3
_MOST_ROUNDS, _PROBES, _LONGEST_STEP, _SETTLED, _ARRIVED = 150, 24, 0.5, 0.02, 0.05


@dataclass(frozen=True, eq=False)
class Mode:
    """`steps` starts with the log level. The settings are the effects' log sds, then the log overdispersions.

    Attributes
    ----------
    root
        Its rows' outer products add up to the steps' covariance.
    widths
        The factor on each step's prior standard deviation: above 1 where it is abrupt.
    coupling
        For each step but the level, the share that it takes of the effects that it follows.
    settings, held
        Their best values, and those at which `steps` and `root` were found.
    """

    steps: np.ndarray
    root: np.ndarray
    widths: np.ndarray
    coupling: np.ndarray
    settings: np.ndarray
    setting_errors: np.ndarray
    held: np.ndarray
    degrees_of_freedom: float
    converged: bool


class _Search:
    def __init__(self, structure: Structure) -> None:
        triangle, effects = structure.triangle, structure.effects
        self.triangle, self.data = triangle, triangle.for_kernel
        self.structure, self.coupling = structure, np.zeros(len(structure.owner))
        self.offset, self.design = structure.design()
        by_knot = triangle.size * len(triangle.knots)
        edges = np.cumsum([0, triangle.size, triangle.max_delay + 1, by_knot, by_knot, triangle.size])
        self.parts = [slice(*pair) for pair in pairwise(edges)]
        self.member = np.vstack([np.zeros(len(effects)), np.eye(len(effects))[structure.owner]])
        self.abrupt = np.append(np.inf, [effects[at].abrupt or np.inf for at in structure.owner])
        self.tried = np.zeros(len(self.abrupt), bool)
        self.abrupt[1:][structure.places["drift"]][-_CONFIRMED_AFTER:] = np.inf
        noise = [NOISE] * len(triangle.band_labels)
        medians, self.doubts = np.transpose([*((item.sd, item.doubt) for item in effects), *noise])
        self.centres = np.log(medians)
        self.settings, self.count = self.centres.copy(), len(effects)
        self.steps, self.widths = np.zeros(len(self.member)), np.ones(len(self.member))
        self.steps[0] = np.log((triangle.counts.sum() + 1) / (triangle.size - triangle.first)) - self.offset[0]
        self.abrupt[1:][structure.places["hold_up"]] = np.inf  # `starts` chooses it
        self.widths[0] = LEVEL[1]
        self.probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.steps)))

    @property
    def sds(self) -> np.ndarray:
        return self.widths * np.exp(self.member @ self.settings[: self.count])

    @property
    def sizes(self) -> np.ndarray:
        return size_of(np.exp(self.settings[self.count :]))

    def couple(self, coupling: np.ndarray) -> None:
        self.coupling, places, origins = coupling, self.structure.places, self.design[: self.triangle.size, 1:]
        for item in self.structure.effects:
            for name in item.follows:
                shares = origins[:, places[item.name]] * coupling[places[item.name]]
                origins[:, places[name]] = shares @ self.structure.named[name].basis

    def recouple(self) -> None:
        """A burst of reports says nothing of its day's origins. On a very quiet day, their fall is in doubt."""
        (slope, fall), widths, sds = self.structure.quiet_days(self.steps), self.widths[1:], self.sds[1:]
        own, shocks = self.structure.places["origin_shock"], self.structure.places["shock"]
        abrupt, quiet = widths[shocks] > 1, self.steps[1:][shocks] < 0
        coupling = np.full(len(widths), slope)
        coupling[own] *= quiet | ~abrupt
        held = self.structure.held(self.widths)
        falls = coupling[own] * abrupt * sds[shocks] + fall * (self.triangle.gaps | held)
        widths[own] = np.hypot(1, _DOUBT * falls * widths[own] / sds[own])
        self.couple(coupling)

    def _density(self, steps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        total, slope, in_sizes = total_and_gradient(self.offset + self.design @ steps, self.sizes, *self.data.values())
        return total[0] - np.sum((steps / self.sds) ** 2) / 2, slope @ self.design - steps / self.sds**2, in_sizes

    def _cells(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return hazards_and_means(self.offset + self.design @ steps, self.data["exposure"], *self.triangle.between_knots)

    def _times_design(self, matrix: np.ndarray) -> np.ndarray:
        """Each part of the predictors depends on few of the steps, so this is far quicker than the plain product."""
        product = np.zeros((len(self.steps), len(matrix)))
        for rows in self.parts:
            columns = np.flatnonzero(self.design[rows].any(axis=0))
            product[columns] += self.design[rows, columns].T @ matrix[:, rows].T
        return product.T

    def climb(self) -> float:
        """Move towards the mode at these settings, and give the gain that the first step promised."""
        hazard, mean = self._cells(self.steps)
        weight = mean / (1 + mean / self.sizes[self.triangle.band, None])
        inner = information(len(self.offset), hazard, weight, *self.triangle.between_knots)
        known, sds = self._times_design(self._times_design(inner).T), self.sds
        factor = linalg.cholesky(known * np.outer(sds, sds) + np.eye(len(sds)), lower=True)
        self.standard_root = linalg.lapack.dtrtri(factor, lower=True)[0]
        self.root, gains = self.standard_root * sds, []
        height, slope, self.in_sizes = self._density(self.steps)
        for _ in range(4):  # the information costs far more than a step does
            move = self.root @ slope @ self.root
            gains.append(float(move @ slope) / 2)
            move /= max(1.0, np.abs(self.design @ move).max() / 2)
            for length in 0.5 ** np.arange(12):
                if (found := self._density(self.steps + length * move))[0] >= height + length * (move @ slope) / 4:
                    self.steps, (height, slope, self.in_sizes) = self.steps + length * move, found
                    break
        return gains[0]

    def _scores_of_sds(self) -> tuple[np.ndarray, np.ndarray]:
        learnt = np.eye(len(self.steps)) - self.standard_root.T @ self.standard_root
        member = self.member * (self.widths == 1)[:, None]
        score = ((self.steps / self.sds) ** 2 - np.diag(learnt)) @ member
        return score, 2 * member.T @ learnt**2 @ member + np.diag(2 * np.maximum(score, 0))

    def _scores_of_noise(self) -> tuple[np.ndarray, np.ndarray]:
        """A fitted cell lies nearer its count than the truth does. Fixed probes of the covariance tell by how much."""
        band, mean = self.triangle.band, self._cells(self.steps)[1]
        moved = np.array([self._cells(self.steps + 1e-5 * probe)[1] for probe in self.probes @ self.root])
        variance = np.mean(((moved - mean) / (1e-5 * mean + 1e-300)) ** 2, axis=0)
        extra = mean / (mean + self.sizes[band, None])
        leverage = np.minimum(variance * mean * (1 - extra), 1)
        score = np.bincount(band, (leverage * extra).sum(axis=1)) - 2 * self.sizes * self.in_sizes
        curvature = 2 * np.bincount(band, (extra**2 * (1 - leverage)).sum(axis=1))
        return score, np.diag(curvature + 2 * np.maximum(score, 0))

    def scoring_step(self) -> np.ndarray:
        scores, curvatures = zip(self._scores_of_sds(), self._scores_of_noise(), strict=True)
        doubts = self.doubts
        covariance = np.linalg.inv(linalg.block_diag(*curvatures) + np.diag(doubts**-2))
        self.errors = np.sqrt(np.diag(covariance))
        step = covariance @ (np.concatenate(scores) - (self.settings - self.centres) / doubts**2)
        return np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    def _surprises(self) -> tuple[np.ndarray, np.ndarray]:
        """How many standard deviations each step lies from what the others lead one to expect, and its best width.

        That is the width which makes the counts likeliest.
        """
        left, usual = np.sum(self.standard_root**2, axis=0), self.sds / self.widths
        learnt = np.maximum(1 - left, 1e-9)
        square, variance = (self.steps / usual / learnt) ** 2, self.widths**2 * left / learnt
        best = np.clip(np.sqrt(np.maximum(square - variance, 0)), 1.5, np.maximum(2 / usual, 1.5))
        return np.sqrt(square / (1 + variance)), best

    def reselect(self) -> bool:
        """Narrow the wide steps that are not abrupt, or else widen the most abrupt. It says whether any changed."""
        size, best = self._surprises()
        wide, margin = (self.widths > 1) & np.isfinite(self.abrupt), size - self.abrupt
        if (wide & (size < _ORDINARY)).any():
            self.widths[wide & (size < _ORDINARY)] = 1
        elif (wide & (margin < -_LEEWAY)).any():
            self.widths[np.argmin(np.where(wide, margin, np.inf))] = 1
        elif (chosen := ~wide & (margin > 0) & ~self.tried).any():
            place = np.argmax(size * chosen)
            self.widths[place], self.tried[place] = best[place], True
        elif (chosen := wide & ~self.tried).any():
            self.widths[chosen], self.tried[chosen] = best[chosen], True
        else:
            return False
        return True

    def starts(self) -> list[_Search]:
        """Periods with few reports may be slow ones, or a hold-up. A search that starts from one misses the other."""
        for _ in range(_MOST_ROUNDS):
            if self.climb() < 20:
                break
        self.climb()
        places, (size, best), found = self.structure.places, self._surprises(), [self]
        falls = (size * (self.steps < 0) * (best * self.sds > _LEAST_HELD))[1:][places["hold_up"]]
        if falls.max() > _HOLD_UP:
            found.append(held := deepcopy(self, {id(item): item for item in (self.structure, self.triangle)}))
            place = 1 + places["hold_up"].start + np.argmax(falls)
            held.widths[place] = 1 / held.sds[place]
        # Quiet periods in a row hide each other, and pass for a fall in the origins. So every shock starts wide.
        self.widths[1:][places["shock"]] = _WIDE
        return found

    def settle(self) -> _Search:
        last, pace, self.converged = np.zeros(len(self.settings)), np.ones(len(self.settings)), False
        for _ in range(_MOST_ROUNDS):
            self.recouple()
            gain, step = self.climb(), self.scoring_step()
            if gain > len(self.steps) or (gain < 20 and self.reselect()):
                continue
            if gain < _ARRIVED and np.abs(step * pace).max() < _SETTLED:
                self.converged = True
                break
            pace = np.where(step * last < 0, pace / 2, np.minimum(1.3 * pace, 1))  # a setting may swing to and fro
            self.settings, last = self.settings + pace * step, step
        return self

    def finish(self) -> Mode:
        """Move the settled standard deviations to their root mean squares, and the effects to their mode there."""
        best = self.settings
        self.settings = best + self.errors**2 * (np.arange(len(best)) < self.count)
        self.recouple()
        arrived = any(self.climb() < _ARRIVED for _ in range(_MOST_ROUNDS))
        found = self.steps, self.root, self.widths, self.coupling, best, self.errors, self.settings
        return Mode(*found, float(len(self.steps) - np.sum(self.standard_root**2)), self.converged and arrived)

    def evidence(self) -> float:
        """The log marginal likelihood with the priors on the settings and on each wide step, up to a constant."""
        if (self.steps * (self.widths > 1))[1:][self.structure.places["hold_up"]].sum() > 0:
            return -np.inf  # no more than all reports can be passed on
        # A wide step costs what one gains that is only just abrupt.
        least = np.array([self.structure.effects[at].abrupt or 1.0 for at in self.structure.owner[self.widths[1:] > 1]])
        cost = np.sum(least**2 - 1 - np.log(least**2)) + np.sum(((self.settings - self.centres) / self.doubts) ** 2)
        return self._density(self.steps)[0] + np.log(np.diag(self.standard_root)).sum() - cost / 2


def find_mode(structure: Structure) -> Mode:
    with one_blas_thread():
        return max((search.settle() for search in _Search(structure).starts()), key=_Search.evidence).finish()


def earlier_fits(structure: Structure, mode: Mode, ends: Iterable[int], draws: int) -> Iterator[np.ndarray]:
    """For each end, going back: the cells' means, (1 + draws, origins, delays), from the reports before that period.

    The first is at the mode. The settings stay those of the whole fit.
    """
    search, rng = _Search(structure), np.random.default_rng(0)
    search.steps, search.widths, search.settings = mode.steps, mode.widths, mode.held
    search.couple(mode.coupling)
    whole = search.data
    for end in ends:
        search.data = whole | {"exposure": whole["exposure"] * (end > structure.triangle.report.T)}
        with one_blas_thread():
            for _ in range(10):
                if search.climb() < 3:
                    break
            moves = np.vstack([np.zeros(len(mode.steps)), rng.normal(size=(draws, len(mode.steps))) @ search.root])
            drawn = search.offset + (search.steps + moves) @ search.design.T
        yield np.array([hazards_and_means(x, whole["exposure"], whole["lower"], whole["upper"])[1].T for x in drawn])
