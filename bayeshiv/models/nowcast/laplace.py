"""The empirical-Bayes fit: the effects' mode, at the standard deviations that the marginal likelihood favours.

The marginal likelihood is by Laplace's approximation with the expected information. Scoring steps in the effects, in
their standard deviations and in the overdispersion take turns.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayeshiv.components.count_noise import size_of
from bayeshiv.numerics.threads import one_blas_thread

from .effects import LEVEL, NOISE, Structure
from .numerics.kernel import hazards_and_means, information, total_and_gradient

#: A step this many standard deviations from what the others lead one to expect is abrupt.
ABRUPT = 3.5
#: Until this many further periods bear it out, an abrupt change is taken for a run of shocks.
_CONFIRMED_AFTER = 4
_MOST_ROUNDS, _PROBES, _LONGEST_STEP, _SETTLED = 150, 24, 0.5, 0.02


@dataclass(frozen=True, eq=False)
class Mode:
    """`steps` starts with the log level. The settings are the effects' log sds, then the log overdispersions.

    Attributes
    ----------
    root
        Its rows' outer products add up to the steps' covariance.
    widths
        The factor on each step's prior standard deviation: above 1 where it is abrupt.
    """

    steps: np.ndarray
    root: np.ndarray
    widths: np.ndarray
    settings: np.ndarray
    setting_errors: np.ndarray
    degrees_of_freedom: float
    converged: bool


class _Search:
    def __init__(self, structure: Structure) -> None:
        triangle, effects = structure.triangle, structure.effects
        self.triangle, self.data = triangle, triangle.for_kernel
        self.offset, self.design = structure.design()
        self.member = np.vstack([np.zeros(len(effects)), np.eye(len(effects))[structure.owner]])
        self.may_jump = self.member @ [item.abrupt for item in effects] > 0
        self.may_jump[1:][structure.places["drift"]][-_CONFIRMED_AFTER:] = False
        noise = [NOISE] * len(triangle.band_labels)
        medians, self.doubts = np.transpose([*((item.sd, item.doubt) for item in effects), *noise])
        self.centres = np.log(medians)
        self.settings, self.count = self.centres.copy(), len(effects)
        self.steps, self.widths = np.zeros(len(self.member)), np.ones(len(self.member))
        self.steps[0] = np.log((triangle.counts.sum() + 1) / (triangle.size - triangle.first)) - self.offset[0]
        self.widths[0] = LEVEL[1]
        self.probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.steps)))

    @property
    def sds(self) -> np.ndarray:
        return self.widths * np.exp(self.member @ self.settings[: self.count])

    @property
    def sizes(self) -> np.ndarray:
        return size_of(np.exp(self.settings[self.count :]))

    def _density(self, steps: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        total, slope, in_sizes = total_and_gradient(self.offset + self.design @ steps, self.sizes, *self.data.values())
        return total[0] - np.sum((steps / self.sds) ** 2) / 2, slope @ self.design - steps / self.sds**2, in_sizes

    def _cells(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return hazards_and_means(self.offset + self.design @ steps, self.data["exposure"], *self.triangle.between_knots)

    def climb(self) -> float:
        """Move towards the mode at these settings, and give the gain that the first step promised."""
        hazard, mean = self._cells(self.steps)
        weight = mean / (1 + mean / self.sizes[self.triangle.band, None])
        inner = information(len(self.offset), hazard, weight, *self.triangle.between_knots)
        known, sds = self.design.T @ inner @ self.design, self.sds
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
        self.degrees_of_freedom = float(np.trace(learnt))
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

    def widen(self) -> bool:
        """Give the most surprising step, if it is abrupt, the prior variance that makes the counts likeliest."""
        left = np.sum(self.standard_root**2, axis=0)
        learnt = np.maximum(1 - left, 1e-9)
        surprise = np.where(self.may_jump & (self.widths == 1), (self.steps / self.sds) ** 2 / learnt, 0)
        if surprise[place := int(np.argmax(surprise))] < ABRUPT**2:
            return False
        width = np.sqrt((surprise[place] - left[place]) / learnt[place])
        self.widths[place] = np.clip(width, 1.5, max(2 / self.sds[place], 1.5))
        return True


def find_mode(structure: Structure) -> Mode:
    search, converged = _Search(structure), False
    last, pace = np.zeros(len(search.settings)), np.ones(len(search.settings))
    with one_blas_thread():
        for _ in range(_MOST_ROUNDS):
            gain, step = search.climb(), search.scoring_step()
            if gain > len(search.steps) or (gain < 20 and search.widen()):
                continue
            if converged := bool(gain < 0.05 and np.abs(step * pace).max() < _SETTLED):
                break
            pace = np.where(step * last < 0, pace / 2, np.minimum(1.3 * pace, 1))  # a setting may swing to and fro
            search.settings, last = search.settings + pace * step, step
    return Mode(
        search.steps,
        search.root,
        search.widths,
        search.settings,
        search.errors,
        search.degrees_of_freedom,
        converged,
    )


def earlier_fits(structure: Structure, mode: Mode, ends: Iterable[int], draws: int) -> Iterator[np.ndarray]:
    """For each end, going back: the cells' means, (1 + draws, origins, delays), from the reports before that period.

    The first is at the mode. The settings stay those of the whole fit.
    """
    search, rng = _Search(structure), np.random.default_rng(0)
    search.steps, search.widths, search.settings = mode.steps, mode.widths, mode.settings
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
