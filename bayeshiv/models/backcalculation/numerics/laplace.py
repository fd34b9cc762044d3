"""The penalised likelihood of one curve, its mode, and Laplace's approximation to the marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize, special
from scipy.linalg import blas

from bayeshiv.components.count_noise import count_terms, size_of
from bayeshiv.components.walk import Walk
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.threads import one_blas_thread

#: The log of the most infections in a period. Only a walk that no count holds back comes near it.
CEILING = 200.0
#: The walk's scale is searched between these multiples of its typical value.
_SCALE_RANGE = (1e-4, 30.0)
_OVERDISPERSION_RANGE = (1e-4, 10.0)
#: Keeps the mode finite where the counts leave the level or a trend free.
_ALMOST_FLAT = 1e-8
#: Past this many periods, matrix products take most of the time.
_LONG = 100


@dataclass(frozen=True, eq=False)
class Penalised:
    """Counts with means ``design @ exp(offset + basis @ θ)``, and independent normal priors on θ.

    `size` is the negative binomial's for each count, or inf for a Poisson count.
    """

    counts: np.ndarray
    size: np.ndarray
    design: np.ndarray
    offset: np.ndarray
    basis: np.ndarray
    precisions: np.ndarray

    def infections(self, point: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self.offset + self.basis @ point, CEILING))

    def loglik(self, point: np.ndarray) -> float:
        means, mixed = self.design @ self.infections(point), np.isfinite(self.size)
        total = count_terms(NUMPY, self.counts[~mixed], means[~mixed]).sum()
        if mixed.any():
            total += count_terms(NUMPY, self.counts[mixed], means[mixed], self.size[mixed]).sum()
        return float(total)

    def height(self, point: np.ndarray) -> float:
        return self.loglik(point) - float(self.precisions @ point**2) / 2

    def _parts(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, each period's share in each of them, and the slopes of their logs in θ."""
        cells = self.design * self.infections(point)
        means = cells.sum(axis=1) + 1e-300
        shares = cells / means[:, None]
        shares[shares < 1e-100] = 0  # products of these would be subnormal, which is slow
        return means, shares, shares @ self.basis

    def information(self, point: np.ndarray) -> np.ndarray:
        """The counts' expected information on θ."""
        means, _, slopes = self._parts(point)
        weighted = slopes * np.sqrt(means / (1 + means / self.size))[:, None]
        return weighted.T @ weighted

    def _newton(self, point: np.ndarray, factor: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, the step, and a Cholesky factor of the curvature, which may be the earlier `factor`."""
        infections = self.infections(point)
        means = self.design @ infections + 1e-300
        damping = 1 / (1 + means / self.size)
        bends = self.counts - (self.counts / self.size + 1) * means**2 * damping**2 / self.size
        # Forming the curvature takes n³ operations. A round of conjugate gradients takes n², and few are needed.
        if factor is not None and len(point) > _LONG and means.min() > 1e-100:
            scores = infections * (((self.counts - means) * damping / means) @ self.design)
            gradient = scores @ self.basis - self.precisions * point

            def curvature(step: np.ndarray) -> np.ndarray:
                logs = self.basis @ step
                moved = (self.design @ (infections * logs) * bends / means**2) @ self.design
                return (infections * moved - scores * logs) @ self.basis + self.precisions * step

            if (step := _conjugate_gradients(curvature, gradient, factor)) is not None:
                return gradient, step, factor
        _, shares, slopes = self._parts(point)
        scores = ((self.counts - means) * damping) @ shares
        gradient = scores @ self.basis - self.precisions * point
        observed = slopes.T @ (bends[:, None] * slopes) - self.basis.T @ (scores[:, None] * self.basis)
        try:
            factor = linalg.cholesky(observed + np.diag(self.precisions), check_finite=False)
        except linalg.LinAlgError:
            weighted = slopes * np.sqrt(np.maximum(means, self.counts) * damping)[:, None]
            factor = _factor(weighted.T @ weighted, self.precisions)
        return gradient, _solve(factor, gradient), factor

    def climb(self, start: np.ndarray, near: Mode | None = None) -> Mode:
        """Newton's method, with Fisher scoring where the surface is not concave. A `near` mode speeds a long series."""
        point, height = start, self.height(start)
        factor = _factor(near.information, self.precisions) if near and len(start) > _LONG else None
        # The log-likelihood of huge counts carries rounding error, below which no step can be judged.
        noise = 1e-11 + 1e-15 * self.counts.sum() + 1e-14 * self.size[np.isfinite(self.size)].sum()
        for _ in range(300):
            gradient, step, factor = self._newton(point, factor)
            gain = float(gradient @ step)
            if gain < noise:
                return Mode(self, point + step if self.height(point + step) > height - noise else point, True)
            for share in min(1.0, 10 / np.abs(self.basis @ step).max()) * 0.5 ** np.arange(40):
                if (reached := self.height(point + share * step)) > height + 1e-4 * share * gain:
                    break
            else:
                break
            point, height = point + share * step, reached
        return Mode(self, point, gain < 1e-3 + 100 * noise)


def _solve(factor: np.ndarray, vector: np.ndarray) -> np.ndarray:
    lower = np.ascontiguousarray(factor).T  # BLAS would copy a matrix that is not in Fortran's order
    return blas.dtrsv(lower, blas.dtrsv(lower, vector, lower=1), lower=1, trans=1)


def _conjugate_gradients(
    curvature: Callable[[np.ndarray], np.ndarray], gradient: np.ndarray, factor: np.ndarray
) -> np.ndarray | None:
    """Newton's step; None if the surface is not concave on the way, or the `factor` is too far off."""
    step, left, direction = np.zeros(len(gradient)), gradient, _solve(factor, gradient)
    first = size = left @ direction
    for _ in range(12):
        if not (bend := direction @ (pushed := curvature(direction))) > 0:
            break
        step, left = step + size / bend * direction, left - size / bend * pushed
        solved, before = _solve(factor, left), size
        if (size := left @ solved) < 1e-3 * first:
            return step
        direction = solved + size / before * direction
    return None


def _factor(information: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor of their sum; the diagonal is raised just enough to outweigh rounding."""
    return linalg.cholesky(information + np.diag(precisions + 1e-12 * np.diag(information)), check_finite=False)


@dataclass(frozen=True, eq=False)
class Mode:
    problem: Penalised
    point: np.ndarray
    converged: bool

    @cached_property
    def information(self) -> np.ndarray:
        return self.problem.information(self.point)

    @cached_property
    def factor(self) -> np.ndarray:
        return _factor(self.information, self.problem.precisions)

    @property
    def infections(self) -> np.ndarray:
        return self.problem.infections(self.point)

    @property
    def height(self) -> float:
        return self.problem.height(self.point)

    @property
    def marginal(self) -> float:
        """The log marginal likelihood, up to a constant, with the expected information."""
        volume = np.log(self.problem.precisions).sum() / 2 - np.log(np.diag(self.factor)).sum()
        return self.height + float(volume)

    def with_rivals(self, bends: list[int]) -> list[Mode]:
        """This mode and the others that are found from curves that turn up or down at these periods.

        The counts often cannot tell an epidemic that died out from one that is coming back.
        """
        problem, found = self.problem, [self]
        logs, places = problem.basis @ self.point, np.arange(len(self.point))
        for bend in bends:
            turn = np.maximum(places - bend, 0) / max(len(places) - bend, 1)
            for rise in (-15, 3):
                curve = np.where(places < bend, logs, logs[bend]) + rise * turn
                mode = problem.climb(np.linalg.solve(problem.basis, curve), self)
                means = problem.design @ mode.infections
                gaps = [np.sum((np.sqrt(means) - np.sqrt(problem.design @ item.infections)) ** 2) for item in found]
                if mode.converged and min(gaps) > 0.01:
                    found.append(mode)
        return found

    @property
    def degrees_of_freedom(self) -> float:
        return float(np.trace(linalg.cho_solve((self.factor, False), self.information)))

    @cached_property
    def spreads(self) -> np.ndarray:
        """Rows whose outer products add up to the covariance of the log infections."""
        return linalg.solve_triangular(self.factor, self.problem.basis.T, trans="T")


@dataclass(frozen=True, eq=False)
class Smoother:
    """One group's penalised likelihood, as a function of its `settings`.

    These are the logs of the walk's scale and, for negative binomial counts, of the overdispersion.
    """

    counts: np.ndarray
    design: np.ndarray
    log_exposure: np.ndarray
    walk: Walk
    overdispersed: bool
    trend_precision: float = _ALMOST_FLAT

    @property
    def bounds(self) -> np.ndarray:
        ranges = [np.multiply(_SCALE_RANGE, self.walk.typical_scale), _OVERDISPERSION_RANGE]
        return np.log(np.array(ranges[: 1 + self.overdispersed]))

    def problem(self, settings: np.ndarray) -> Penalised:
        precisions = np.full(self.walk.size, np.exp(-2 * settings[0]))
        precisions[: self.walk.order] = [_ALMOST_FLAT, *[self.trend_precision] * (self.walk.order - 1)]
        size = np.full(len(self.counts), size_of(np.exp(settings[1])) if self.overdispersed else np.inf)
        # With this offset θ = 0 is the level curve that gives the observed total, in any unit of time.
        level = np.log(max(self.counts.sum(), 0.5) / max(np.sum(self.design @ np.exp(self.log_exposure)), 1e-300))
        return Penalised(self.counts, size, self.design, self.log_exposure + level, self.walk.basis, precisions)

    def mode(self, settings: np.ndarray, start: np.ndarray | None = None, near: Mode | None = None) -> Mode:
        return self.problem(settings).climb(np.zeros(self.walk.size) if start is None else start, near)

    def least_steps(self, settings: np.ndarray, fitted: Mode, prob: float) -> float:
        """The root mean square of the steps of the smoothest curve whose likelihood is within reach of the fit's.

        The counts see only the slowest patterns in the steps. The marginal likelihood takes the others to be as large,
        and in a smooth epidemic they are not.
        """
        least, lowest = fitted.problem.loglik(fitted.point) - special.chdtri(1, 1 - prob) / 2, self.bounds[0, 0]
        near = fitted

        def room(log_scale: float) -> float:
            nonlocal near
            near = self.mode(np.append(log_scale, settings[1:]), near.point)
            return near.problem.loglik(near.point) - least

        upper = settings[0]
        while room(lower := max(upper - 1, lowest)) > 0:
            if lower == lowest:
                return 0.0
            upper = lower
        room(optimize.brentq(room, lower, upper, xtol=1e-3))
        return float(np.sqrt(np.mean(near.point[self.walk.order : self.walk.studied] ** 2)))

    @one_blas_thread()
    def choose(
        self,
        scale: float | None = None,
        log_prior: Callable[[np.ndarray], float] | None = None,
        tolerance: float = 1e-4,
        known: tuple[np.ndarray, Mode] | None = None,
    ) -> tuple[np.ndarray, Mode]:
        """The settings with the highest marginal likelihood, and the mode there. `scale` fixes the first.

        The search starts from a grid, and from any `known` settings and mode.
        """
        bounds = self.bounds
        if scale is not None:
            bounds[0] = np.log(scale)
        tried: list[tuple[float, np.ndarray, np.ndarray]] = []
        last: Mode | None = None

        def loss(settings: np.ndarray) -> float:
            nonlocal last
            nearest = min(tried, key=lambda item: np.abs(item[1] - settings).sum(), default=None)
            last = mode = self.mode(settings, None if nearest is None else nearest[2], last)
            tried.append((-mode.marginal - (log_prior(settings) if log_prior else 0), settings.copy(), mode.point))
            return tried[-1][0]

        if known is not None:
            tried.append((-known[1].marginal, known[0], known[1].point))

        def best() -> tuple[float, np.ndarray, np.ndarray]:
            return min(tried, key=lambda item: item[0])

        # From smooth to rough, so that each mode starts from a simpler one.
        scales = np.unique(np.linspace(bounds[0, 0], bounds[0, 1], 12))
        for rest in [[-1.0], [-3.0], [-5.0]] if self.overdispersed else [[]]:
            for value in scales:
                if loss(np.array([value, *rest])) > best()[0] + 20 and value > best()[1][0]:
                    break
        if self.overdispersed and scale is None:
            corners = best()[1] - np.array([[0, 0], [0.5, 0], [0, 0.5]]) * np.sign(best()[1] - bounds.mean(axis=1))
            options = {"initial_simplex": corners, "xatol": 10 * tolerance, "fatol": tolerance**1.5}
            optimize.minimize(loss, corners[0], method="Nelder-Mead", bounds=bounds, options=options)
        elif self.overdispersed or scale is None:
            *held, centre = best()[1]
            near = bounds[-1] if held else np.clip(centre + np.array([-1, 1]) * (scales[1] - scales[0]), *bounds[0])
            options = {"xatol": tolerance}
            optimize.minimize_scalar(lambda value: loss(np.array([*held, value])), bounds=near, options=options)

        # A search stalls on the plateau towards a scale of 0, so that edge is tried by itself.
        least, settings, point = best()
        for place in range(len(settings)):
            edge = np.where(np.arange(len(settings)) == place, bounds[:, 0], settings)
            if loss(edge) < least + 1e-4:
                least, settings, point = tried[-1]
        return settings, self.mode(settings, point, last)
