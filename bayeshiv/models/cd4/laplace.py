"""One group's most likely curves, at the smoothness and overdispersion that Laplace's approximation favours.

The *point* holds the linked parameters and then the walks' steps, all with independent normal priors. The *settings*
are the logs of the walks' scales and of any overdispersions. Rounds alternate a step of Fisher scoring in the point
with one up the marginal likelihood in the settings.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeshiv.core.parameters import Parameter, Values
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.threads import one_blas_thread

from .history import STAGES
from .process import SERIES, Process
from .trends import Trends

_ROUNDS = 400
#: The rounds end when twice the gain left in the point, and every move in the settings, are below these.
_GAIN, _MOVE = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Mode:
    """`centre` is the point and then the settings. The outer products of `spreads` add up to its covariance."""

    centre: np.ndarray
    spreads: np.ndarray
    #: The counts' expected information on the point.
    information: np.ndarray
    degrees_of_freedom: float
    converged: bool


@dataclass(frozen=True, eq=False)
class _Local:
    """The model near one point: the means, and their slopes in it by (period, column, element)."""

    point: np.ndarray
    means: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False)
class Smoother:
    """`fixed` are the parameters that lead the point, and `settings` the two that follow it."""

    trends: Trends
    process: Process
    fixed: tuple[Parameter, ...]
    settings: tuple[Parameter, ...]

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        return self.trends.arrays()

    @cached_property
    def first_step(self) -> int:
        return sum(item.size for item in self.fixed)

    @property
    def _walks(self) -> int:
        return self.trends.scales.size

    @cached_property
    def size(self) -> int:
        return self.first_step + self.trends.latent.size

    @cached_property
    def _priors(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each element of a centre; 1 for the steps."""
        priors = [
            (prior.parameters["mu"], prior.parameters["sigma"]) if prior else (0.0, 1.0)
            for item in (*self.fixed, self.trends.latent, *self.settings)
            for prior in (item.prior if isinstance(item.prior, tuple) else [item.prior] * item.size)
        ]
        return tuple(np.array(priors).T)

    def sampled(self, centre: np.ndarray) -> Values:
        """The parameters by name, with the plain steps as `walk`. A point by itself gives no settings."""
        items = (*self.fixed, self.trends.latent, *self.settings)
        parts = np.split(centre, np.cumsum([item.size for item in items])[:-1], axis=-1)
        return {item.name: item.domain.unlink(part) for item, part in zip(items, parts, strict=True) if part.size}

    def values(self, centre: np.ndarray) -> Values:
        """The working values."""
        values = self.sampled(centre)
        return self.trends.working(NUMPY, values, values["walk"], self._arrays)

    def _precisions(self, settings: np.ndarray) -> np.ndarray:
        sds = self._priors[1][: self.size].copy()
        for own, scale in zip(self.trends.slices.values(), np.exp(settings[: self._walks]), strict=False):
            sds[self.first_step :][own] = scale
        return sds**-2

    def _noise(self, settings: np.ndarray) -> np.ndarray:
        return np.exp(settings[self._walks :]) if len(settings) > self._walks else np.zeros(len(SERIES))

    def _height(self, point: np.ndarray, settings: np.ndarray) -> float:
        terms = self.process.score(self.process.means(self.values(point)), self._noise(settings))[0]
        return float(terms.sum() - self._precisions(settings) @ (point - self._priors[0][: self.size]) ** 2 / 2)

    def _near(self, point: np.ndarray) -> _Local:
        steps = 1e-7 * np.minimum(self._priors[1][: self.size], 1)
        means = self.process.means(self.values(point + np.vstack([np.zeros(self.size), np.diag(steps)])))
        return _Local(point, means[0], np.moveaxis(means[1:] - means[0], 0, -1) / steps)

    def _weighted(self, local: _Local, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows, by (period, count), whose outer products add up to the expected information on the point.

        Also the share of each count's variance that its overdispersion makes.
        """
        records = self.process.records
        expected = records.series(local.means) + 1e-300
        changed = records.series(local.means + 1e-6 * np.moveaxis(local.slopes, -1, 0))
        slopes = np.moveaxis(changed - expected, 0, -1) / 1e-6
        strata = (np.maximum(records.staged, 1) - 1) * noise[2] ** 2 / (1 + noise[2] ** 2)
        extra = np.column_stack([*[strata] * STAGES, expected[:, STAGES:] * noise[:2] ** 2])
        weights = np.where((records.counts >= 0) & (expected > 1e-200), (expected * (1 + extra)) ** -0.5, 0.0)
        return slopes * weights[..., None], extra / (1 + extra) * (weights > 0)

    def _scored(self, local: _Local, settings: np.ndarray) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """The step of Fisher scoring, twice its gain, the information, and the Cholesky factor with the prior's."""
        precisions, noise = self._precisions(settings), self._noise(settings)
        rows = self._weighted(local, noise)[0].reshape(-1, self.size)
        information = rows.T @ rows
        factor = linalg.cholesky(information + np.diag(precisions + 1e-12 * np.diag(information)), check_finite=False)
        gradient = np.tensordot(self.process.score(local.means, noise)[1], local.slopes, 2)
        gradient -= precisions * (local.point - self._priors[0][: self.size])
        step = linalg.cho_solve((factor, False), gradient, check_finite=False)
        return step, float(gradient @ step), information, factor

    def _pull(
        self, local: _Local, step: np.ndarray, factor: np.ndarray, settings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope in the settings of their log marginal density, and roughly its curvature, one `step` on."""
        root = linalg.lapack.dtrtri(factor)[0]
        variances, steps = (item[self.first_step :] for item in (np.sum(root**2, axis=1), local.point + step))
        slopes, curvatures = [], []
        for own, variance in zip(self.trends.slices.values(), np.exp(2 * settings[: self._walks]), strict=False):
            taken, freedom = np.sum(steps[own] ** 2) / variance, np.sum(1 - variances[own] / variance)
            slopes.append(taken - freedom)
            curvatures.append(taken + freedom)
        if len(settings) > self._walks:
            noise = self._noise(settings)
            rows, shares = self._weighted(local, noise)
            leverages = np.sum((rows.reshape(-1, self.size) @ root) ** 2, axis=1).reshape(shares.shape)
            means = local.means * np.exp(local.slopes @ step / (local.means + 1e-300))
            direct = self.process.score(means, noise)[2].sum(axis=0) * noise
            for at, own in enumerate([slice(STAGES, STAGES + 1), slice(STAGES + 1, None), slice(STAGES)]):
                slopes.append(direct[at] + np.sum(leverages[:, own] * shares[:, own]))
                curvatures.append(2 * np.sum(shares[:, own] ** 2) + 2 * abs(slopes[-1]))
        mean, sd = (item[self.size :] for item in self._priors)
        return np.array(slopes) - (settings - mean) / sd**2, np.array(curvatures) + sd**-2

    def _start(self) -> tuple[np.ndarray, np.ndarray]:
        """Level infections that match the diagnoses, and noisy counts, so that the first steps are gentle."""
        centre, records = self._priors[0].copy(), self.process.records
        lengths = self.process.calendar.periods.lengths
        known = ~np.isnan(records.total)
        centre[0] = np.log((records.total[known].sum() + 1) / (lengths * records.reported)[known].sum())
        centre[self.size + self._walks :] = np.log(0.2)
        return centre[: self.size], centre[self.size :]

    @one_blas_thread()
    def fit(self) -> Mode:
        (point, settings), converged = self._start(), False
        for _ in range(_ROUNDS):
            local = self._near(point)
            step, gain, information, factor = self._scored(local, settings)
            height, share = self._height(point, settings), min(1.0, 2 / self._reach(point, step))
            # The log-likelihood of huge counts carries rounding error, below which no step can be judged.
            noise = 1e-9 + 1e-13 * abs(height)
            while share > 1e-9 and not self._height(point + share * step, settings) > height + share * gain / 4 - noise:
                share /= 2
            slope, curvature = self._pull(local, share * step, factor, settings)
            move = np.clip(slope / curvature, -0.5, 0.5)
            if converged := bool(gain < _GAIN + 100 * noise and np.abs(move).max() < _MOVE):
                break
            point, settings = point + share * step, settings + move * (gain < 100 or share == 1)
        freedom = np.trace(linalg.cho_solve((factor, False), information)) + len(settings) - self._walks
        return Mode(np.append(point, settings), self._spreads(local, settings), information, float(freedom), converged)

    def _reach(self, point: np.ndarray, step: np.ndarray) -> float:
        """The most that a step changes the log of any infections or rate."""
        values = self.values(point + np.outer([0, 1e-6], step))
        pairs = np.concatenate([values["infections"], values["diagnosis_rate"]], axis=1) + 1e-300
        return float(np.abs(np.log(pairs[1] / pairs[0])).max() / 1e-6) + 1e-12

    def _spreads(self, local: _Local, settings: np.ndarray) -> np.ndarray:
        """The doubt given the settings, and that from the settings themselves (Kass and Steffey, 1989)."""
        count, nudge = len(settings), 0.01
        steps, slopes = [], []
        for moved in settings + nudge * np.vstack([np.eye(count), np.zeros(count)]):
            step, _, _, factor = self._scored(local, moved)
            steps.append(step)
            slopes.append(self._pull(local, step, factor, moved)[0])
        shifts, curvature = ((np.array(item[:-1]) - item[-1]) / nudge for item in (steps, slopes))
        strengths, axes = linalg.eigh(-(curvature + curvature.T) / 2)
        # The counts cannot leave a setting less known than its prior does.
        turned = (axes / np.sqrt(np.maximum(strengths, self._priors[1][self.size :].max() ** -2))).T
        given = np.pad(linalg.lapack.dtrtri(factor)[0].T, ((0, 0), (0, count)))
        return np.vstack([given, np.hstack([turned @ shifts, turned])])
