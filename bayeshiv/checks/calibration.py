"""Simulation-based calibration, and coverage at a fixed truth."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayeshiv.arguments import whole_number
from bayeshiv.core.outputs import PlotAxes, PlotFigure
from bayeshiv.errors import DataError, listing
from bayeshiv.limits import within_limit
from bayeshiv.mcmc.sampling import checked_settings
from bayeshiv.models.base import Model
from bayeshiv.notes import Note, announce
from bayeshiv.parallel import Checkpoint, run_replicates
from bayeshiv.plotting.style import COLOURS, finish
from bayeshiv.results.display import html_block
from bayeshiv.results.saving import digest, fingerprint

from .replicates import PROBS, replicate, true_values
from .uniformity import POINTS, rank_ecdf, simultaneous_band, uniformity_p

#: The chance that a correct model is called miscalibrated, over all its quantities together.
FALSE_ALARM = 0.01
#: With more than this share of replicates failed or unconverged, passing proves little.
_MOST_LOST = 0.2


class Calibration:
    """What `calibrate` found.

    Attributes
    ----------
    replicates, failed, not_converged
        Counts. Unconverged replicates are included in the results; failed ones have none.
    failures
        How often each reason for failing came up.
    """

    def __init__(self, model: Model, results: list[dict[str, Any]], truth: dict[str, float] | None, seed: int) -> None:
        self.model, self.seed, self._truth = model, seed, truth
        self._done = [result for result in results if "failure" not in result]
        reasons = (
            re.sub(r", rows? .*?: |\d[\d,.e+-]*", lambda m: ": " if m[0][0] == "," else "…", result["failure"])
            for result in results
            if "failure" in result
        )
        self.failures = dict(Counter(reasons).most_common())
        self.replicates, self.failed = len(results), len(results) - len(self._done)
        self.not_converged = sum(not result["converged"] for result in self._done)
        if not self._done:
            raise DataError(f"No replicate could be fitted. Most often: {results[0]['failure']}")

    @cached_property
    def ranks(self) -> pd.DataFrame:
        """The truth's rank among 99 posterior draws, for each replicate and quantity; empty with `at`."""
        return pd.DataFrame([result.get("ranks", {}) for result in self._done])

    def _coverage(self, estimator: str, name: str) -> dict[str, float]:
        scores = np.array([own[name] for result in self._done if name in (own := result["scores"].get(estimator, {}))])
        if not len(scores):
            return {}
        row: dict[str, float] = {}
        if self._truth is not None:
            errors = scores[:, 0] - self._truth[name]
            finite = np.isfinite(errors).all()
            row = {"truth": self._truth[name], "bias": errors.mean() if finite else errors[~np.isfinite(errors)][0]}
            row["bias_se"] = stats.sem(errors) if finite and len(errors) > 1 else np.inf
            row["median_bias"] = np.quantile(errors, 0.5, method="nearest")
        for prob, hits in zip(PROBS, scores[:, 1:].T, strict=True):
            share = hits.mean()
            row |= {
                f"coverage_{prob * 100:.0f}": share,
                f"coverage_{prob * 100:.0f}_se": np.sqrt(share * (1 - share) / len(hits)),
            }
        # Only too little coverage is a fault at a fixed truth.
        return row | (
            {} if self._truth is None else {"p": stats.binom.cdf(scores[:, -1].sum(), len(scores), PROBS[-1])}
        )

    @cached_property
    def _table(self) -> pd.DataFrame:
        if self._truth is None:
            ranks = {name: column.dropna().to_numpy(dtype=int) for name, column in self.ranks.items()}
            rows = {name: self._coverage("posterior", name) | {"p": uniformity_p(own)} for name, own in ranks.items()}
            table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")
        else:
            pairs = {(name, key): self._coverage(key, name) for name in self._truth for key in self._done[0]["scores"]}
            table = pd.DataFrame.from_dict({key: row for key, row in pairs.items() if row}, orient="index")
            table = table.rename_axis(["quantity", "interval"])
        fault = "not calibrated" if self._truth is None else "undercovers"
        return table.assign(verdict=np.where(table["p"] < FALSE_ALARM / len(table), fault, "ok"))

    def summary(self) -> pd.DataFrame:
        """For each quantity: the coverage of 50% and 95% intervals with Monte Carlo errors, `p` and a `verdict`.

        `p` tests that ranks are uniform. With `at`, it tests that 95% intervals do not cover too seldom, each kind of
        interval has a row, and the bias is given.
        """
        return self._table.copy()

    @property
    def verdict(self) -> str:
        """ "calibrated", "not calibrated", "undercovers" (with `at`), or "inconclusive" if too few replicates count."""
        faults = set(self._table["verdict"]) - {"ok"}
        too_few = len(self._done) < 20 or self.failed + self.not_converged > _MOST_LOST * self.replicates
        return faults.pop() if faults else "inconclusive" if too_few else "calibrated"

    @property
    def notes(self) -> list[Note]:
        notes, bad = [], self._table.index[self._table["verdict"] != "ok"]
        if len(bad) and self._truth is None:
            message = (
                f"The ranks of {listing(bad)} are not uniform: the posterior does not match the simulated studies."
            )
            notes.append(Note("not_calibrated", message, tuple(bad)))
        elif len(bad):
            which = listing(
                f"{name} ({interval}: {self._table.at[(name, interval), 'coverage_95']:.0%})" for name, interval in bad
            )
            notes.append(
                Note("not_calibrated", f"95% intervals cover too seldom for {which}.", tuple(name for name, _ in bad))
            )
        if self.failed:
            message = (
                f"{self.failed} of {self.replicates} simulated studies could not be fitted. Most often: "
                f"{next(iter(self.failures))}"
            )
            notes.append(Note("replicates_failed", message))
        if self.not_converged:
            message = (
                f"{self.not_converged} of {self.replicates} fits did not converge; they are included in the results."
            )
            notes.append(Note("not_converged", message))
        return notes

    @property
    def panels(self) -> list[str]:
        return list(self._table.index.get_level_values("quantity").unique())

    def draw_panel(self, ax: PlotAxes, name: str) -> None:
        if self._truth is None:
            ranks = self.ranks[name].dropna().to_numpy(dtype=int)
            lower, upper = simultaneous_band(len(ranks)) / len(ranks) - POINTS
            ax.fill_between(POINTS, lower, upper, color="0.87", step="post", linewidth=0)
            ax.step(POINTS, rank_ecdf(ranks) / len(ranks) - POINTS, where="post", color=COLOURS["posterior"])
            finish(ax, "Fractional rank", "ECDF less uniform", name)
            return
        rows = self._table.loc[name]
        for prob in PROBS:
            ax.axhline(prob, color="0.4", linestyle=":")
            for place, (interval, row) in enumerate(rows.iterrows()):
                share, error = (row[f"coverage_{prob * 100:.0f}{suffix}"] for suffix in ("", "_se"))
                ax.errorbar(place, share, 2 * error, fmt="o", color=COLOURS.get(interval, COLOURS["mle"]))
        ax.set_xticks(range(len(rows)), rows.index)
        ax.set(xlim=(-0.5, len(rows) - 0.5), ylim=(0, 1.02))
        finish(ax, None, "Coverage", name)

    def plot(self) -> PlotFigure:
        """A matplotlib figure: each rank ECDF in its 95% simultaneous band, or with `at` each coverage."""
        import matplotlib.pyplot as plt

        columns = 2 if len(self.panels) == 4 else min(3, len(self.panels))
        rows = -(-len(self.panels) // columns)
        figure, axes = plt.subplots(
            rows, columns, figsize=(3.2 * columns, 2.3 * rows), layout="constrained", squeeze=False
        )
        for ax, name in zip(axes.ravel(), self.panels, strict=False):
            self.draw_panel(ax, name)
        for ax in axes.ravel()[len(self.panels) :]:
            ax.remove()
        figure.suptitle(f"{len(self._done):,} simulated studies", fontsize="medium")
        return figure

    def _heading(self) -> str:
        return (
            f"Calibration of {type(self.model).__name__} on {self.replicates:,} simulated studies "
            f"({self.failed} failed, {self.not_converged} not converged): {self.verdict}"
        )

    def __repr__(self) -> str:
        table = self._table.to_string(float_format="{:.3g}".format)
        return "\n".join([self._heading(), table, *(f"[{note.kind}] {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return html_block(self._heading(), self._table, self.notes)


def calibrate(
    model: Model,
    replicates: int = 200,
    seed: int | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    draws: int = 400,
    tune: int | None = 400,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Calibration:
    """Simulate studies like the model's own, fit each, and check the fits against the truth.

    Parameters
    ----------
    at
        A fixed truth, keyed like a summary. It gives bias and coverage for posterior, Wald and profile intervals.
        Without it, each truth is drawn from the priors, and its rank in the posterior must be uniform.
    draws, tune
        For each of a replicate's two chains.
    executor
        Any `concurrent.futures.Executor`; by default the local cores. The seed alone decides the results.
    checkpoint
        A folder that keeps finished replicates, from which an interrupted run resumes.
    """
    if not isinstance(model, Model) or model.study.data is None:
        raise DataError(
            "calibrate takes a model with data, whose design the simulated studies copy. For a fit, give fit.model."
        )
    within_limit("replicates", whole_number("replicates", replicates, least=1), "Lower `replicates`.")
    values = None if at is None else model.study.read_values(at)
    settings = checked_settings(model.study, draws=whole_number("draws", draws, least=50), chains=2, tune=tune, seed=0)
    store = Checkpoint(checkpoint, f"calibrate {digest([fingerprint(model.study), values, settings.recorded])}", seed)
    results = run_replicates(
        replicate, (model, values, settings), int(replicates), store, executor, "Calibrating" if progress else None
    )
    calibration = Calibration(model, results, None if values is None else true_values(model, values), store.seed)
    announce(calibration.notes)
    return calibration
