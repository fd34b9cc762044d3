"""Independence Metropolis chains, for a posterior of few parameters that NUTS crosses too slowly.

Right truncation, for one, can leave a peak beside a long ridge on which hardly anyone ever has the event. No one step
size suits both. A mixture of t distributions is fitted to NUTS's draws and improved by importance sampling (Cappé et
al., 2008). Its proposals then jump between all parts at once, and the Metropolis step keeps the posterior exact.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special, stats

from .diagnostics import convergence
from .nuts import Settings

if TYPE_CHECKING:
    from nutpie.compile_pymc import CompiledPyMCModel

type Density = Callable[[np.ndarray], np.ndarray]

_MOST_PARAMETERS, _FEWEST_DRAWS = 20, 400
#: Chains have mixed if this share of their draws is effective. R-hat is then about 1 + chains / (2 × effective draws).
_EFFECTIVE = 0.15
_PARTS, _TAILS, _ROUNDS, _POINTS, _THIN = 10, 5, 4, 5000, 8
#: This share of the proposals is this many times as widely scattered, to find what the rest would miss.
_DEFENSIVE, _WIDER = 0.1, 2.5
#: Past this Pareto k the weights' tail is too heavy to trust (Vehtari et al., 2024).
_MOST_K = 0.7


@dataclass(frozen=True)
class Mixture:
    """Of multivariate t distributions."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
        """By weighted EM. Each part borrows a little of the whole covariance, so that none collapses."""
        size, weights = points.shape[1], weights / weights.sum()
        whole = np.atleast_2d(np.cov(points.T, aweights=weights)) + 1e-12 * np.eye(size)
        borrowed = (size + 1) * (weights @ weights)
        centres = points[rng.choice(len(points), _PARTS, p=weights)]
        found = cls(np.full(_PARTS, 1 / _PARTS), centres, np.tile(whole / 4, (_PARTS, 1, 1)))
        for _ in range(8):
            own = special.softmax(found._log_parts(points), axis=0) * weights + 1e-300
            shares = own.sum(axis=1)
            centres = own @ points / shares[:, None]
            squares = [(points - at).T * part @ (points - at) for at, part in zip(centres, own, strict=True)]
            found = cls(shares, centres, (squares + borrowed * whole / 4) / (shares + borrowed)[:, None, None])
        shares = 0.8 * found.shares + 0.2 / _PARTS
        return cls(
            np.concatenate([(1 - _DEFENSIVE) * shares, _DEFENSIVE * shares]),
            np.tile(found.centres, (2, 1)),
            np.concatenate([found.scales, _WIDER**2 * found.scales]),
        )

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self.centres, self.scales, strict=True)
        return np.log(self.shares)[:, None] + [stats.multivariate_t.logpdf(points, *pair, df=_TAILS) for pair in pairs]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return special.logsumexp(self._log_parts(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = zip(self.centres, self.scales, rng.multinomial(count, self.shares / self.shares.sum()), strict=True)
        drawn = [stats.multivariate_t.rvs(*part, df=_TAILS, size=own, random_state=rng) for *part, own in parts]
        return rng.permutation(np.concatenate([np.reshape(item, (-1, self.centres.shape[1])) for item in drawn]))


def has_mixed(draws: np.ndarray) -> bool:
    """Of each coordinate, given (chain, draw, size)."""
    count = draws[..., 0].size
    checks = (convergence(own) for own in np.moveaxis(draws, -1, 0))
    return all(min(x["ess_bulk"], x["ess_tail"]) > _EFFECTIVE * count and x["r_hat"] < 1 + 40 / count for x in checks)


def metropolis(density: Density, pilot: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray] | None:
    """New draws in the shape of `pilot`, (chain, draw, size), and their log densities. None if they are not sound."""
    from arviz_stats.base import array_stats

    rng, (chains, draws, size) = np.random.default_rng([seed, 1]), pilot.shape
    points, weights = pilot.reshape(-1, size), np.ones(chains * draws)
    for count in [_POINTS] * _ROUNDS + [chains * draws * _THIN]:
        # Capped weights keep one lucky point from becoming the whole proposal.
        proposal = Mixture.fitted(points, np.minimum(weights, weights.mean() * len(weights) ** 0.5), rng)
        points = proposal.draw(count, rng)
        heights = density(points)
        if not np.isfinite(heights).any():
            return None
        ratios = heights - proposal.log_density(points)
        weights = np.exp(ratios - ratios.max())
    if not array_stats.psislw(-ratios[np.isfinite(ratios)], axis=-1)[1] < _MOST_K:
        return None
    hurdles, kept = ratios + rng.exponential(size=len(ratios)), np.zeros(len(ratios), int)
    for chain in np.split(np.arange(len(ratios)), chains):
        at = rng.choice(chain, p=special.softmax(ratios[chain]))
        for offered in chain:
            kept[offered] = at = offered if hurdles[offered] > ratios[at] else at
    thinned = kept[_THIN - 1 :: _THIN].reshape(chains, draws)
    return (points[thinned], heights[thinned]) if has_mixed(points[thinned]) else None


def _density_of(compiled: CompiledPyMCModel) -> Density:
    call, data, doubles = compiled.compiled_logp_func.ctypes, compiled.user_data, ctypes.c_double * compiled.n_dim
    gradient, value = doubles(), ctypes.c_double()

    def at(point: np.ndarray) -> float:
        failed = call(len(point), doubles(*point), gradient, ctypes.byref(value), data.ctypes.data)
        return -np.inf if failed else value.value

    return lambda points: np.array([at(point) for point in points])


def rescued(
    compiled: CompiledPyMCModel, free: np.ndarray, statistics: dict[str, np.ndarray], settings: Settings
) -> tuple[np.ndarray, dict[str, np.ndarray]] | None:
    """Metropolis chains in place of NUTS's, if those stalled and these do not. `lp` is their only statistic."""
    suits = settings.retry and free.shape[-1] <= _MOST_PARAMETERS and free[..., 0].size >= _FEWEST_DRAWS
    if not suits or (not statistics["diverging"].any() and has_mixed(free)):
        return None
    if (found := metropolis(_density_of(compiled), free, settings.seed)) is None:
        return None
    blank = {name: np.full_like(item, np.nan if item.dtype.kind == "f" else 0) for name, item in statistics.items()}
    return found[0], blank | {"lp": found[1]}
