"""From one group's infections and diagnosis rates to its diagnoses, its undiagnosed people and new counts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayeshiv.components.count_noise import draw_counts
from bayeshiv.core.likelihood import ROW_EFFECT
from bayeshiv.core.parameters import Values

from .data import Calendar, Records
from .history import STAGES, History
from .numerics import kernel

#: What has an overdispersion of its own: the diagnoses without AIDS, the late ones, and the split by CD4 count.
SERIES = ("diagnoses", "late", "cd4")
STATES = ("primary", "500+", "350-499", "200-349", "0-199", "AIDS")


@dataclass(frozen=True, eq=False)
class Process:
    """Values may have any batch axes, except in `draw`."""

    calendar: Calendar
    history: History
    records: Records

    def stays(self, values: Values) -> np.ndarray:
        return np.broadcast_to(values.get("mean_stay", self.history.stages.mean_stay), (*_batch(values), STAGES))

    def rates(self, values: Values) -> np.ndarray:
        """Shape (..., periods, strata)."""
        return values["diagnosis_rate"].reshape(*_batch(values), -1, STAGES)

    def course(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's means, and the undiagnosed in each of `STATES` at each period's end: (..., periods, 6) each."""
        parts = (values["infections"], values["diagnosis_rate"], self.stays(values), values["undiagnosed_at_start"])
        rows = [np.array(part.reshape(-1, part.shape[-1]), dtype=float, order="C") for part in parts]
        found = kernel.courses(*rows, self.calendar.periods.lengths, self.history.constants, self.records.form)
        found = found.reshape(*_batch(values), *found.shape[1:])
        return found[..., :6], found[..., 6:]

    def means(self, values: Values) -> np.ndarray:
        """The kernel's, with any effect of the user's on each row."""
        means = self.course(values)[0]
        return means * np.exp(values[ROW_EFFECT][..., self.records.rows, None]) if ROW_EFFECT in values else means

    def score(self, means: np.ndarray, overdispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`kernel.score` of unbatched means."""
        own = (np.array(item, order="C") for item in (means, overdispersion, self.records.reported))
        return kernel.score(*own, self.records.counts, self.records.form)

    def terms(self, values: Values) -> np.ndarray:
        """The log-likelihood of each period that has counts."""
        means, records = self.means(values), self.records
        noise = np.broadcast_to(values.get("overdispersion", 0.0), (*_batch(values), len(SERIES)))
        terms = np.array([self.score(means[draw], noise[draw])[0] for draw in np.ndindex(_batch(values))])
        impossible = np.any((records.series(means) == 0) & (records.counts > 0), axis=-1)
        return np.where(impossible, -np.inf, terms.reshape(impossible.shape) + records.constants)[..., records.counted]

    def draw(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """New `total`, `strata`, `late` and `aids` for every period. CD4 counts go missing as often as in the data."""
        records, means = self.records, self.means(values)
        excess = np.broadcast_to(values.get("overdispersion", 0.0), len(SERIES)) ** 2
        noise = [own if own > 1e-16 else None for own in excess]
        first, second = (draw_counts(records.series(means)[:, STAGES + at], noise[at], rng) for at in range(2))

        def thinned(counts: np.ndarray, part: np.ndarray, whole: np.ndarray) -> np.ndarray:
            share = np.clip(part / (whole + 1e-300), 0, 1)
            return rng.binomial(np.minimum(counts, 1e18).astype(np.int64), share).astype(float)

        within, is_aids = records.form.T.astype(bool)
        late = np.where(is_aids, thinned(second, means[:, 4], means[:, 5]), second)
        late = np.where(within, thinned(first, means[:, 4], means[:, :5].sum(axis=1)), late)
        early = first - within * late
        # Where the data have no diagnosis to tell how many lack a CD4 count, none does.
        known, room = np.nansum(records.strata, axis=1), records.total - np.nan_to_num(records.late)
        room = np.where(within, room * means[:, :STAGES].sum(axis=1) / (means[:, :5].sum(axis=1) + 1e-300), room)
        staged = thinned(early, np.where(room > 0, known, 1), np.where(room > 0, room, 1))
        shares = (means[:, :STAGES] + 1e-300) / (means[:, :STAGES] + 1e-300).sum(axis=1, keepdims=True)
        if noise[2] is not None:
            shares = rng.gamma(shares / noise[2]) + 1e-300 * shares
        shares = np.where(np.isnan(records.strata) & ~np.isnan(records.strata).all(axis=1, keepdims=True), 0, shares)
        strata = rng.multinomial(staged.astype(np.int64), shares / shares.sum(axis=1, keepdims=True))
        return {"total": early + late, "strata": strata.astype(float), "late": late, "aids": second}


def _batch(values: Values) -> tuple[int, ...]:
    return values["infections"].shape[:-1]
