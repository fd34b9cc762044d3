"""From the distinct rows that likelihoods keep, back to the user's subjects in the user's order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayeshiv.numerics.rows import spread

from .likelihood import Likelihood
from .parameters import Level, Values

#: Past this many subjects × draws, ArviZ gets no log-likelihood for each.
MOST_POINTWISE_CELLS = 50_000_000
#: Past this many subjects, a row with a `weight` is one term, and not that many.
_MOST_SUBJECTS = 2_000_000


@dataclass(frozen=True, eq=False)
class Subjects:
    """Each array has an element for each subject (or count), in the order of the data.

    Attributes
    ----------
    ids
        The user's names. The subjects of a row with the weight 2 and the name 7 are "7.1" and "7.2".
    stratum, row
        Its stratum's place, and its distinct row among those of all strata.
    weight
        1, unless there are too many subjects to list.
    """

    strata: Mapping[Level, Likelihood]
    ids: np.ndarray
    stratum: np.ndarray
    row: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, strata: Mapping[Level, Likelihood], ids: np.ndarray | None) -> Self:
        parts, names, first = [], [], 0
        appearance = np.zeros(0) if ids is None else pd.factorize(ids)[0]
        for place, (level, likelihood) in enumerate(strata.items()):
            own = np.arange(len(likelihood.arrays["weight"]))
            if likelihood.members is None or ids is None:
                order, rows, weight = first + own, own, likelihood.arrays["weight"]
                names.append(np.array([f"{level}, " * bool(level) + name for name in likelihood.row_names()], str))
            else:
                number, rows, weight = likelihood.members
                order = appearance[number]
                names.append(ids[number])
            parts.append((order, np.full(len(rows), place), first + rows, weight))
            first += len(own)
        order, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
        name, stratum, row, weight = (
            item[np.argsort(order, kind="stable")] for item in (np.concatenate(names), *columns)
        )
        if np.all(weight == 1) or weight.sum() > _MOST_SUBJECTS:
            return cls(strata, name, stratum, row, weight)
        each, copy = spread(weight.astype(np.int64))
        suffix = np.where(weight[each] > 1, np.strings.add(".", (copy + 1).astype(str)), "")
        return cls(strata, np.strings.add(name.astype(str)[each], suffix), stratum[each], row[each], np.ones(len(each)))

    def __len__(self) -> int:
        return len(self.row)

    @property
    def has_windows(self) -> bool:
        return next(iter(self.strata.values())).has_windows

    def split(self, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's value, and its windows. Where there are none, the value again."""
        return (outcomes[..., 0], outcomes[..., 1:]) if self.has_windows else (outcomes, outcomes)

    def observed(self) -> np.ndarray:
        return self.split(self.outcomes())[0]

    def outcomes(self) -> np.ndarray:
        """What each subject showed."""
        return np.concatenate([item.outcomes() for item in self.strata.values()])[self.row]

    def terms(self, values: Sequence[Values]) -> np.ndarray:
        """Each subject's log-likelihood, from each stratum's working values with any batch axes."""
        parts = [item.pointwise(own) for item, own in zip(self.strata.values(), values, strict=True)]
        terms = np.concatenate(parts, axis=-1)[..., self.row]
        terms *= self.weight
        return terms

    def draw(self, values: Sequence[Values], rng: np.random.Generator) -> np.ndarray:
        """What each subject might show in a new study, from each stratum's unbatched working values."""
        edges = np.cumsum([len(item.arrays["weight"]) for item in self.strata.values()])
        counts = np.split(np.bincount(self.row, minlength=edges[-1]), edges[:-1])
        parts = zip(self.strata.values(), values, counts, strict=True)
        # Prior draws go far out, where a delay rightly overflows to "never".
        with np.errstate(over="ignore", divide="ignore"):
            by_row = np.concatenate([item.draw_outcomes(own, count, rng) for item, own, count in parts])
        drawn = np.empty(by_row.shape)
        drawn[np.argsort(self.row, kind="stable")] = by_row
        return drawn


def plain_ids(labels: pd.Index | pd.Series) -> np.ndarray:
    """Labels as whole numbers if that is how they are written, and otherwise as text.

    >>> plain_ids(pd.Index(["3", "12"])), plain_ids(pd.Index(["03", "12"]))
    (array([ 3, 12]), array(['03', '12'], dtype='<U2'))
    """
    if labels.dtype.kind in "iu" and not labels.isna().any():
        return labels.to_numpy(dtype=np.int64)
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    text = pd.Series([", ".join(map(str, item)) if isinstance(item, tuple) else str(item) for item in distinct])
    return text.to_numpy(dtype=str).astype(np.int64 if text.str.fullmatch(r"0|[1-9][0-9]{0,14}").all() else str)[codes]
