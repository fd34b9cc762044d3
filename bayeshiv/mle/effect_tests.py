"""Wald and likelihood-ratio tests of covariates and of strata."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg, stats

from bayeshiv.core.parameters import Level, row_label

from .ascent import climb
from .maximum import Maximum
from .surface import Box

_COLUMNS = ["df", "wald", "wald_p", "likelihood_ratio", "likelihood_ratio_p"]


def effect_tests(
    maxima: Mapping[Level, Maximum], covariances: Mapping[Level, np.ndarray], by: str | None
) -> pd.DataFrame:
    rows = {}
    for level, maximum in maxima.items():
        surface, peak = maximum.surface, maximum.peak
        for effect, elements in surface.likelihood.effects().items():
            places = [surface.places[name].start + element for name, element in elements]
            wald = _quadratic(peak.point[places], covariances[level][np.ix_(places, places)])
            box = surface.box.holding(places, 0.0)
            null = max(climb(surface.value_and_gradient, start, box)[1] for start in (peak.point, surface.start))
            rows[row_label(effect, level)] = _row(len(places), wald, peak.loglik - null, bool(peak.sides[places].any()))
    if by is not None and len(maxima) > 1 and surface.likelihood.compared():
        rows[by] = _strata_test(list(maxima.values()), list(covariances.values()))
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("effect")


def _quadratic(difference: np.ndarray, covariance: np.ndarray) -> float:
    return float(difference @ np.linalg.pinv(covariance, rcond=1e-14, hermitian=True) @ difference)


def _row(df: int, wald: float, gain: float, on_edge: bool) -> list[float]:
    """A Wald statistic means nothing for an estimate on an edge."""
    wald, ratio = np.nan if on_edge else wald, max(2 * gain, 0.0)
    return [df, wald, stats.chi2.sf(wald, df), ratio, stats.chi2.sf(ratio, df)]


def _strata_test(maxima: list[Maximum], covariances: list[np.ndarray]) -> list[float]:
    surfaces = [item.surface for item in maxima]
    names = surfaces[0].likelihood.compared()
    shared = [np.concatenate([np.arange(item.size)[item.places[name]] for name in names]) for item in surfaces]
    # The null model's coordinates: the shared ones first, in the first stratum's scales, then each stratum's own.
    count = size = len(shared[0])
    index, factors = [], []
    for surface, common in zip(surfaces, shared, strict=True):
        own = np.setdiff1d(np.arange(surface.size), common)
        index.append(np.argsort(np.concatenate([common, own])))
        index[-1][own] += size - count
        size += len(own)
        factors.append(np.ones(surface.size))
        factors[-1][common] = surfaces[0].scales[shared[0]] / surface.scales[common]

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        total, gradient = 0.0, np.zeros(size)
        for surface, places, factor in zip(surfaces, index, factors, strict=True):
            value, slope = surface.value_and_gradient(point[places] * factor)
            total += value
            gradient[places] += slope * factor
        return total, gradient

    def gathered(points: list[np.ndarray], combine: np.ufunc = np.fmin) -> np.ndarray:
        result = np.full(size, np.nan)
        combine.at(result, np.concatenate(index), np.concatenate(points) / np.concatenate(factors))
        return result

    box = Box(gathered([item.box.lower for item in surfaces]), gathered([item.box.upper for item in surfaces], np.fmax))
    peaks = [item.peak.point for item in maxima]
    common_parts = [(point / factor)[at] for point, factor, at in zip(peaks, factors, shared, strict=True)]
    starts = [gathered([item.start for item in surfaces])]
    starts += [np.concatenate([part, gathered(peaks)[count:]]) for part in common_parts[:4]]
    null = max(climb(objective, start, box)[1] for start in starts)

    blocks = [(c / np.outer(f, f))[np.ix_(at, at)] for c, f, at in zip(covariances, factors, shared, strict=True)]
    contrast = np.kron(np.diff(np.eye(len(maxima)), axis=0), np.eye(count))
    wald = _quadratic(contrast @ np.concatenate(common_parts), contrast @ linalg.block_diag(*blocks) @ contrast.T)
    on_edge = any(item.peak.sides[at].any() for item, at in zip(maxima, shared, strict=True))
    return _row(count * (len(maxima) - 1), wald, sum(item.peak.loglik for item in maxima) - null, on_edge)
