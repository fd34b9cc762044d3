"""The chain ladder, with negative binomial errors fitted to its own past nowcasts, as in Wolffram et al. (2023)."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshiv.arguments import check_options
from bayeshiv.components.count_noise import count_quantile, count_terms
from bayeshiv.core.parameters import row_label
from bayeshiv.notes import Note
from bayeshiv.numerics import NUMPY
from bayeshiv.results.fit import COLUMNS, Fit, Fittable, curve_frame
from bayeshiv.units import Times

from .study import NowcastStudy

_PAST = 60
_EXCESSES = np.geomspace(1e-4, 10, 80)


def _expected(history: np.ndarray, count: int, size: int) -> np.ndarray:
    """The cells still to come for the last `max_delay` origins, as they looked when the series had `count` periods."""
    longest = history.shape[1] - 1
    rows = np.pad(history[max(count - size, 0) : count], ((max(size - count, 0), 0), (0, 0)))
    age = np.arange(size)[::-1, None]
    seen = np.arange(longest + 1) <= age
    held = np.cumsum(rows * seen, axis=1)
    before, after = ((part * seen[:, 1:]).sum(axis=0) for part in (held[:, :-1], held[:, 1:]))
    # Where no case came by a delay, half a case stands in, so that the factor is finite.
    factors = np.where(after > 0, after / np.maximum(before, 0.5), 1.0)
    share = np.append(np.cumprod(1 / factors[::-1])[::-1], 1.0)
    so_far, reported, exists = share[age[-longest:, 0]], held[-longest:, -1], age[-longest:, 0] < count
    # A period with no reports may yet have cases. So each leans to the recent mean, with the weight of one case.
    usual = max(reported.sum(), 0.5) / so_far[exists].sum()
    final = (reported + 1) / (so_far + 1 / usual) * exists
    return final[:, None] * np.diff(share, prepend=0) * ~seen[-longest:]


def _ladder(history: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """By age, youngest first: the cases to come now; and for past nowcasts, those expected and seen since."""
    count, longest = len(history), history.shape[1] - 1
    padded, expected, seen = np.pad(history, ((longest, 0), (0, 0))), [np.zeros(longest)], [np.zeros(longest)]
    ahead = np.add.outer(np.arange(-longest, 0), np.arange(longest + 1))
    # Nowcasts from before every delay had been seen say little of later errors, so only a young series uses them.
    for then in range(max(count - _PAST, min(longest + 7, count // 2), 1), count):
        since = (ahead >= 0) & (ahead < count - then)
        expected.append((_expected(history, then, size) * since).sum(axis=1))
        seen.append((padded[then : then + longest] * since).sum(axis=1))
    found = {"to_come": _expected(history, count, size).sum(axis=1), "expected": expected, "seen": seen}
    return {name: np.array(value)[..., ::-1].copy() for name, value in found.items()} | {
        "reported": history.sum(axis=1)
    }


def _prediction(ladder: dict[str, np.ndarray], age: int, width: int, prob: float) -> np.ndarray:
    """The estimate, standard error and limits of the change still to come in one sum."""
    mean, expected, seen = (
        ladder[name][..., age : age + width].sum(axis=-1) for name in ("to_come", "expected", "seen")
    )
    if mean == 0:
        return np.zeros(4)
    sign = np.sign(mean)  # withdrawals may outweigh the late reports
    used = sign * expected > 0
    terms = count_terms(NUMPY, np.maximum(sign * seen[used], 0), sign * expected[used], 1 / _EXCESSES[:, None])
    # With few past nowcasts, this penalty keeps the error near a half of the mean.
    excess = _EXCESSES[np.argmax(terms.sum(axis=1) - np.log(4 * _EXCESSES) ** 2 / 8)]
    middle, *limits = sign * count_quantile(np.array([0.5, (1 - prob) / 2, (1 + prob) / 2]), abs(mean), excess)
    return np.array([middle, np.sqrt(abs(mean) + excess * mean**2), *sorted(limits)])


class ChainLadder(Fit):
    """Each period's count so far, scaled up by how the counts of earlier periods grew."""

    kind = "npmle"
    _saved_as = "nowcast_chain_ladder"
    study: NowcastStudy

    @classmethod
    def of(cls, model: Fittable) -> Self:
        study, notes = model.study, []
        histories = study.with_total({level: item.triangle.history for level, item in study.strata.items()})
        if study.setup.calendar.count <= study.first.triangle.max_delay:
            message = (
                "The series is shorter than `max_delay`, and the chain ladder adds nothing for delays not yet seen."
            )
            notes.append(Note("not_identified", message))
        return cls(
            model, {"strata": {at: _ladder(own, study.first.triangle.size) for at, own in histories.items()}}, notes
        )

    @property
    def label(self) -> str:
        return "Chain ladder"

    @property
    def curve_names(self) -> tuple[str, ...]:
        return ("origins",)

    def rows(self) -> dict:
        return {}

    def _summary(self, prob: float) -> pd.DataFrame:
        longest, strata = self.study.first.triangle.max_delay, self._results["strata"].items()
        rows = {row_label("still_to_come", level): _prediction(own, 0, longest, prob) for level, own in strata}
        return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)

    def _curve(self, name: str, at: Times | None, prob: float, **options: Any) -> pd.DataFrame:
        check_options(options, ["width"])
        curve, calendar, pieces = self.study.first.curve(name, **options), self.study.setup.calendar, []
        times = curve.at if at is None else self.study.times(at, calendar=True)
        periods, width = calendar.ends_of_sums(options.get("width", 1), times), int(options.get("width", 1))
        for level, own in self._results["strata"].items():
            known = np.append(0, np.cumsum(own["reported"]))
            more = np.array([_prediction(own, calendar.count - 1 - period, width, prob) for period in periods])
            final = np.maximum(known[periods + 1] - known[periods + 1 - width] + more[:, [0, 2, 3]].T, 0)
            pieces.append((level, None, times, *final))
        return curve_frame(self.study, curve.axes, pieces)  # type: ignore[arg-type]

    def method_text(self) -> str:
        return (
            "The chain ladder scales each period's count by how the counts grew in the same window. Its errors are "
            f"negative binomial, fitted for each horizon to its own last {_PAST} nowcasts (Wolffram et al., 2023)."
        )
