"""Evidence about a posterior: whether its chains converged, and how much rests on the prior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayeshiv.core.parameters import Level, for_level
from bayeshiv.errors import listing, plural
from bayeshiv.notes import Note
from bayeshiv.numerics.domains import Domain

MOST_R_HAT = 1.01
LEAST_ESS = 400
#: The threshold of Kallioinen et al. (2024) for power-scaling sensitivity.
SENSITIVE = 0.05
_DELTA, _MOST_LONGER = 0.01, 8


def _split(chains: np.ndarray) -> np.ndarray:
    half = chains.shape[1] // 2
    return np.vstack([chains[:, :half], chains[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """As ArviZ makes them for each diagnostic anew, where they take most of its time."""
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[places]


def convergence(draws: np.ndarray) -> dict[str, float]:
    """Rank-based R-hat and effective sample sizes of (chain, draw) values; NaN for a constant."""
    from arviz_stats.base import array_stats

    # These diagnostics depend on ranks alone, and ranks carry infinite draws too.
    finite = draws if np.isfinite(draws).all() else stats.rankdata(draws).reshape(draws.shape)
    if finite.min() == finite.max():
        return dict.fromkeys(("r_hat", "ess_bulk", "ess_tail"), np.nan)
    halves = _split(finite if len(finite) > 1 else finite[:, : finite.shape[1] // 2 * 2].reshape(2, -1))
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(invalid="ignore", divide="ignore"):  # a tail's indicator is constant when draws are tied
        return {
            "r_hat": float(max(array_stats.rhat(item, method="identity") for item in (scores, folded))),
            "ess_bulk": float(
                array_stats.ess(scores if len(finite) > 1 else _normal_scores(_split(finite)), method="identity")
            ),
            "ess_tail": float(array_stats.ess(finite, method="tail", prob=(0.05, 0.95))),
        }


def longer_needed(table: pd.DataFrame, draws: int) -> int:
    """How many times as long these chains should run for enough effective draws: 1 if they have them, or never will.

    A short run is taken to be meant as a rough one, and needs fewer.
    """
    short_by = min(LEAST_ESS, draws / 8) / table[["ess_bulk", "ess_tail"]].min(axis=None)
    can_help = draws >= 2 * LEAST_ESS and 1 < short_by <= _MOST_LONGER
    return min(int(np.ceil(2 * short_by)), _MOST_LONGER) if can_help else 1


def convergence_notes(table: pd.DataFrame, divergences: int, rows: list[str], level: Level = None) -> list[Note]:
    """Notes for one stratum, whose summary rows are `rows`; `table` holds those and its other parameters."""
    notes = []
    if len(high := table[table["r_hat"] > MOST_R_HAT]):
        message = (
            f"The chains disagree: R-hat is above {MOST_R_HAT} (up to {high['r_hat'].max():.3f}) for "
            f"{listing(high.index, 5)}. Do not quote these results; raise `draws` and `tune`, or tighten the priors."
        )
        notes.append(Note("not_converged", message, tuple(rows)))
    least = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if len(low := least[least < LEAST_ESS]):
        message = (
            f"The effective sample size is below {LEAST_ESS} (down to {low.min():.0f}) for {listing(low.index, 5)}, "
            "so their intervals are imprecise. Raise `draws`."
        )
        notes.append(Note("not_converged", message, tuple(low.index)))
    if divergences:
        message = (
            f"The sampler had {plural(divergences, 'divergent transition')}{for_level(level)}, so it may have missed "
            "part of the posterior. Raise `target_accept` closer to 1, or tighten the priors."
        )
        notes.append(Note("not_converged", message, tuple(rows), level))
    return notes


def linked(draws: np.ndarray, domain: Domain) -> np.ndarray:
    """Draws on the log, logit or plain scale; infinite ones sit at the most extreme finite one."""
    values = domain.link(draws)
    finite = values[np.isfinite(values)]
    return np.clip(values, finite.min(), finite.max()) if finite.size else np.zeros_like(values)


class PowerScaling:
    """How far draws move when a log density is raised to a power near 1, by ArviZ's importance sampling."""

    def __init__(self, log_density: np.ndarray) -> None:
        from arviz_stats.base import array_stats

        self._stats = array_stats
        self._weights: Mapping[float, Any] = {}
        if np.ptp(log_density) > 1e-6:
            self._weights = {alpha: self.weights(log_density, alpha) for alpha in (1 / (1 + _DELTA), 1 + _DELTA)}

    @staticmethod
    def weights(log_density: np.ndarray, alpha: float) -> np.ndarray:
        from arviz_stats.base import array_stats

        log_weights = array_stats.power_scale_lw(log_density, alpha=alpha, axis=(0, 1))
        weights = np.exp(log_weights - log_weights.max()).reshape(log_density.shape)
        return weights / weights.sum()

    def sensitivity(self, draws: np.ndarray, domain: Domain) -> float:
        values = linked(draws, domain)
        if not self._weights or np.ptp(values) == 0:
            return 0.0
        (lower, below), (upper, above) = self._weights.items()
        return float(self._stats.power_scale_sense(values, below, above, lower, upper))


def rests_on_prior(prior: pd.Series, likelihood: pd.Series) -> pd.Series:
    """Whether the prior moves a quantity strongly, or noticeably and more than the data do."""
    return (prior >= 2 * SENSITIVE) | ((prior >= SENSITIVE) & (prior > likelihood))
