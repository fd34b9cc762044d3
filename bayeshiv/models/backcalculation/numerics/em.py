"""The EM algorithm for the infections, with the smoothing step of Becker, Watson and Carlin (1991)."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special, stats

_MOST_STEPS = 100_000


def smoothing_matrix(smoothing: int, lengths: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Binomial weights on the infections per unit of time, renormalised over the periods that the counts see.

    A period that they do not see takes the rate of the nearest one that they do.
    """
    places = np.arange(len(lengths))
    weights = stats.binom.pmf(places - places[:, None] + smoothing // 2, smoothing, 0.5) * seen
    nearest = places[seen][np.abs(places[:, None] - places[seen]).argmin(axis=1)]
    weights = weights[nearest]
    return lengths[:, None] * weights / weights.sum(axis=1, keepdims=True) / lengths


def back_project(
    counts: np.ndarray, design: np.ndarray, lengths: np.ndarray, smoothing: int, tolerance: float = 1e-9
) -> tuple[np.ndarray, bool]:
    """The infections for each row of `counts`, and whether they all converged."""
    chance = design.sum(axis=0)
    seen = chance > 0
    smooth = smoothing_matrix(smoothing, lengths, seen)
    infections = (counts.sum(axis=1) / (chance @ lengths))[:, None] * lengths
    back = np.divide(design, chance, out=np.zeros_like(design), where=seen)
    converged = False
    for _ in range(0, _MOST_STEPS if smoothing else 200, 20):
        for _ in range(20):
            previous = infections
            infections = infections * (counts / (infections @ design.T + 1e-200) @ back)
            infections = infections @ smooth.T if smoothing else infections
        infections[infections < 1e-60] = 0  # subnormal numbers are slow
        moved = np.abs(infections - previous).sum(axis=1)
        if converged := bool(np.all(moved <= tolerance * infections.sum(axis=1))):
            break
    if smoothing:
        return infections, converged
    finished = [
        _finish(row, back[:, seen], (start * chance)[seen]) for row, start in zip(counts, infections, strict=True)
    ]
    infections[:, seen] = np.array([cases for cases, _ in finished]) / chance[seen]
    return infections @ smooth.T, all(done for _, done in finished)


def _finish(counts: np.ndarray, shares: np.ndarray, cases: np.ndarray) -> tuple[np.ndarray, bool]:
    """Reach the limit of plain EM, which itself takes millions of steps, by Newton steps that stay at or above 0.

    `cases` are each period's infections that get counted. At the maximum no period's slope is above 0.
    """

    def loglik(values: np.ndarray) -> float:
        return float(np.sum(special.xlogy(counts, shares @ values)) - values.sum())

    positive, total = counts > 0, counts.sum()
    for _ in range(200):
        means = (shares @ cases)[positive] + 1e-200
        steepest = np.max((counts[positive] / means) @ shares[positive], initial=0.0) - 1
        if steepest < 1e-8:
            break
        # The maximum has the observed total, so a heavy row that holds the total stands in for the linear term.
        roots, heavy = np.sqrt(counts[positive]), 1e3 / np.sqrt(total)
        rows = np.vstack([shares[positive] * (roots / means)[:, None], np.full(len(cases), heavy)])
        wanted = np.append(2 * roots, heavy * total - 1 / heavy)
        step = optimize.nnls(rows, wanted, maxiter=100 * len(cases))[0] - cases
        height = loglik(cases)
        share = next((share for share in 0.5 ** np.arange(30) if loglik(cases + share * step) > height), None)
        if share is None:
            break
        cases = cases + share * step
    return cases, bool(steepest < 1e-4)
