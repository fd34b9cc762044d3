"""The most people that the counts alone allow, whatever the shape of the infection curve."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from bayeshiv.core.parameters import Values

from .likelihood import CountLikelihood

#: Infections are judged by the counts in which all but this share of those that are ever counted would show.
_LEFT_OUT = 1e-3


def ceiling(
    item: CountLikelihood, function: Callable[[Values], np.ndarray], prob: float, excess: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """An upper limit for each output of a linear function of the infections, and the total count that it rests on.

    An output is Σ w_j x_j in the infections x, and a run of counts has the mean Σ a_j x_j. So the output is at most
    max(w_j / a_j) times that mean, whose limit is the likelihood ratio's. `excess` is as in `draw_counts`.
    """
    design = item.design
    weights = function(item.outputs.with_diagnoses(np.eye(design.shape[1])))
    shown = np.vstack([0 * design[0], np.cumsum(design, axis=0)])
    first = np.argmax(shown > 0, axis=0) - 1
    last = np.argmax(shown >= (1 - _LEFT_OUT) * shown[-1], axis=0)
    ratios, totals = np.full(weights.shape[1], np.inf), np.zeros(weights.shape[1])
    for place, own in enumerate(weights.T):
        used = np.flatnonzero(own > 1e-9 * own.max())
        if used.size and shown[-1, used].min() > 1e-100:
            low, high = first[used].min(), last[used].max()
            ratios[place] = np.max(own[used] / (shown[high, used] - shown[low, used]))
            totals[place] = item.counts[low:high].sum()
    return ratios * _highest_mean(totals, max(excess, 1e-9), prob), totals


def _highest_mean(counts: np.ndarray, excess: float, prob: float) -> np.ndarray:
    """By bisection on the log scale. A sum of counts is taken to be as overdispersed as one, which errs upwards."""
    size, best = 1 / excess, np.maximum(counts, 1e-12)
    low, high = np.log(best), np.log(best) + 400
    most = stats.chi2.ppf(prob, 1) / 2
    for _ in range(50):
        middle = (low + high) / 2
        drop = (counts + size) * np.log1p((np.exp(middle) - best) / (best + size)) - counts * (middle - np.log(best))
        inside = drop < most
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return np.exp(high)
