"""A weighted mixture of posteriors. `bayeshiv.average` makes one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.core.outputs import Row
from bayeshiv.errors import DataError, listing
from bayeshiv.families import FAMILIES
from bayeshiv.units import Times

from .fit import COLUMNS, Fit, drawn_curve_frame
from .intervals import contrast_of_draws, describe_draws
from .posterior import Posterior

_DRAWS = 8000


class Average(Fit):
    """Several models' posteriors, mixed by weight. It has the rows and curves that mean the same in all of them."""

    kind = "posterior"
    _saved_as = "average"

    @property
    def _fits(self) -> dict[str, Posterior]:
        return self._results["fits"]

    @property
    def weights(self) -> pd.Series:
        """Each model's share of the mixture."""
        return pd.Series(self._results["weights"], name="weight").rename_axis("model")

    @property
    def label(self) -> str:
        return "Averaged posterior"

    @property
    def _plots(self) -> Mapping[str, Callable[..., None]]:
        return {}

    @property
    def curve_names(self) -> tuple[str, ...]:
        first, *others = self._fits.values()
        return tuple(name for name in first.curve_names if all(name in fit.curve_names for fit in others))

    def rows(self) -> dict[str, Row]:
        first, *others = (fit.rows() for fit in self._fits.values())
        families = {fit.study.arguments.get("family") for fit in self._fits.values()}
        # A Weibull shape and a gamma shape share only their name.
        own = {
            name for family in families if family in FAMILIES and len(families) > 1 for name in FAMILIES[family].domains
        }
        return {
            name: row
            for name, row in first.items()
            if row.quantity.name not in own and all(name in rows for rows in others)
        }

    def _mixed(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """Each model's draws, taken at even spacing in proportion to its weight."""
        counts = np.diff(np.round(np.cumsum([0, *self._results["weights"].values()]) * _DRAWS)).astype(int)
        return np.concatenate(
            [
                item[np.arange(count) * len(item) // max(count, 1)]
                for item, count in zip(draws.values(), counts, strict=True)
            ]
        )

    def _contrast(self, a: Row, b: Row, ratio: bool, prob: float) -> dict[str, float]:
        return contrast_of_draws(self._row_mixed(a.name), self._row_mixed(b.name), ratio, prob)

    def _row_mixed(self, name: str) -> np.ndarray:
        return self._mixed({key: fit.row_draws()[name][1].ravel() for key, fit in self._fits.items()})

    def _summary(self, prob: float) -> pd.DataFrame:
        rows = {name: describe_draws(self._row_mixed(name), prob) for name in self.rows()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        found = {key: list(fit._curve_draws(name, at, options)) for key, fit in self._fits.items()}
        mixed = []
        for place, first in enumerate(next(iter(found.values()))):
            each = {key: item[place] for key, item in found.items()}
            if any(
                x.curve.lines != first.curve.lines or not np.array_equal(x.times, first.times) for x in each.values()
            ):
                raise DataError(f"The models give {name!r} at different times or for different groups. Give `at`.")
            mixed.append(first._replace(draws=self._mixed({key: own.draws for key, own in each.items()})))
        return drawn_curve_frame(self.study, mixed, prob)

    def table(self, name: str, **options: Any) -> pd.DataFrame:
        raise DataError("An average has no tables of its own. Ask one of its fits.")

    def cdf_draws(self, at: Times, draws: int = 200, seed: int | None = None, **options: Any) -> np.ndarray:
        """Draws of the delay's distribution function from the mixture; with `draws=0`, its weighted point estimate."""
        each = np.array([fit.cdf_draws(at, draws, seed, **options) for fit in self._fits.values()])
        weights = self.weights.to_numpy()
        if not draws:
            return np.tensordot(weights, each, axes=1)
        return each[np.random.default_rng(seed).choice(len(each), draws, p=weights), np.arange(draws)]

    def method_text(self) -> str:
        shares = listing(f"{name} {weight:.2f}" for name, weight in self.weights.items())
        return (
            f"Posteriors were mixed with {self._results['method'].replace('_', '-')} weights from PSIS-LOO: {shares}."
        )
