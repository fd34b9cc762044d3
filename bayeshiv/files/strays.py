"""Values so far from all the others that they are probably mistyped."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayeshiv.units import Clock, conversion

from .problems import Problems

_MOST_STRAYS = 3
#: How often a Pareto tail, the heaviest that is allowed for, would leave as wide a gap by chance.
_CHANCE = 0.01
_USUAL_CODES = [-9999, -999, -99, -9, 99, 888, 999, 8888, 9999, 99999, 999999]
_REMEDY = "If it is mistyped, correct it: one such value can decide the fit."


def strays(values: np.ndarray, beyond_doubt: float = 50.0) -> np.ndarray:
    """A mask of the few values beyond a gap that is over twice the range of the rest, and too wide for their tail.

    A gap of `beyond_doubt` times that range is enough, whatever the tail.

    >>> strays(np.array([*range(20, 50), 399.0])).nonzero()[0], strays(2.0 ** np.arange(30)).any()
    (array([30]), np.False_)
    """
    if _is_compact(known := values[np.isfinite(values)]):
        return np.zeros(values.shape, dtype=bool)
    known = np.sort(known)
    high, low = _first_stray(known, beyond_doubt), -_first_stray(-known[::-1], beyond_doubt)
    return np.isfinite(values) & ((values >= high) | (values <= low))


def _is_compact(known: np.ndarray) -> bool:
    """Whether a sample already spans so much of the range that no gap can be twice the rest, which saves a sort."""
    sample = np.unique(known[:: len(known) // 200 + 1])
    if len(sample) <= 2 * _MOST_STRAYS:
        return False
    low, high = sample[_MOST_STRAYS], sample[-1 - _MOST_STRAYS]
    return bool(max(known.max() - high, low - known.min()) <= 2 * (high - low))


def _first_stray(ordered: np.ndarray, beyond_doubt: float) -> float:
    for count in range(min(_MOST_STRAYS, (len(ordered) + 4) // 10), 0, -1):
        # Measured from the other end, or from as near it as a few strays there allow.
        rest = ordered[min(_MOST_STRAYS, len(ordered) // 20) : -count]
        if not len(rest) or ordered[-count] - rest[0] <= 3 * (rest[-1] - rest[0]):
            continue
        steps = np.diff(rest)
        if not steps.any():
            continue
        # Rounded values reach a step further than they show, and among few values that step may be a long one.
        start = rest[0] - max(steps[steps > 0].min(), np.median(steps))
        ratio = (ordered[-count] - start) / (rest[-1] - start)
        if ratio <= 3:
            continue
        # Hill's estimate of the tail's index, under which the log of the ratio is exponential.
        size = min(30, len(rest) // 2)
        tail = np.log(rest[-size - 1 :] - start)
        index = np.mean(tail[1:] - tail[0])
        if ratio > beyond_doubt or count * np.log(ratio) > index * size * (_CHANCE ** (-1 / size) - 1):
            return float(ordered[-count])
    return np.inf


def _codes(values: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """A mask of the candidates that are far from the other distinct values, however many rows repeat them."""
    if not candidates.any() or _is_compact(values[np.isfinite(values)]):
        return np.zeros_like(candidates)
    distinct = np.unique(values[np.isfinite(values)])
    found = candidates & np.isin(values, distinct[strays(distinct, 10.0)])
    return found if 2 * found.sum() < np.isfinite(values).sum() else np.zeros_like(found)


def _date_codes(times: np.ndarray, clock: Clock) -> np.ndarray:
    """A mask of the times that programs write for no date: 1900 or before, 2099 or after, or their own day 0."""
    years = 1970 + times * conversion(clock.units, "years") if clock.dated else times
    outside = (years < 1901) | (years > 2098.9)
    if np.any((years >= 1901) & (years < 1920)) or not np.any(~outside & ~np.isnan(years)):  # a historical study
        outside = np.zeros_like(outside)
    return outside | _codes(times, np.isclose(years, 1960, rtol=0, atol=0.003) | (years == 1970))


def _note_codes(problems: Problems, column: str, mask: np.ndarray) -> None:
    cause = "this is far from the other values, and may be a code for an unknown one"
    problems.doubt(mask, [column], cause, "If it is, empty the cells or remove the rows.")


def note_stray_numbers(problems: Problems, column: str, values: np.ndarray) -> None:
    codes = _codes(values, usual := np.isin(values, _USUAL_CODES))
    if not np.any((values < 0) & ~usual) and np.any(values > 0):
        codes |= values < 0
    _note_codes(problems, column, codes)
    values = np.where(codes, np.nan, values)
    problems.doubt(strays(values), [column], "this is far from the column's other values", _REMEDY)


def note_stray_times(problems: Problems, times: Mapping[str, np.ndarray], clock: Clock) -> None:
    """Note a time far from all the table's others, and then a row whose own times are far apart."""
    if not times:
        return
    table = np.array(list(times.values()))
    table[np.isinf(table)] = np.nan
    on_calendar = clock.dated or np.mean((table > 1900) & (table < 2100)) > np.mean(table > -np.inf) * 0.8
    beyond_doubt = 10.0 if on_calendar else 50.0
    far = strays(table, beyond_doubt)
    for column, mask in zip(times, far, strict=True):
        problems.doubt(mask, [column], "this is far from the table's other times", _REMEDY)
    codes = ~far & (_date_codes(table, clock) if on_calendar else _codes(table, np.isin(table, _USUAL_CODES)))
    for column, mask in zip(times, codes, strict=True):
        _note_codes(problems, column, mask)
    if len(times) == 1:
        return
    several = (~np.isnan(table)).sum(axis=0) > 1
    spans = np.where(several & ~(far | codes).any(axis=0), np.fmax.reduce(table) - np.fmin.reduce(table), np.nan)
    if (apart := strays(spans, beyond_doubt)).any():
        apart &= spans > np.nanmedian(spans)
        remedy = "If one is mistyped, correct it: one such value can decide the fit."
        problems.doubt(apart, list(times), "these times are much further apart than any other row's", remedy)


def note_stray_weight(problems: Problems, column: str, weights: np.ndarray, open_ended: np.ndarray) -> None:
    """Note a row that outweighs all the others. A censored row may rightly stand for most of a cohort."""
    if np.count_nonzero(weights) < 5:
        return
    top = int(np.argmax(weights))
    others = np.delete(weights, top)
    if weights[top] > (1000 * others.sum() if open_ended[top] else max(others.sum(), 50 * others.max())):
        cause = f"this row outweighs all the others, which come to {others.sum():,.0f} together"
        problems.doubt(np.arange(len(weights)) == top, [column], cause, _REMEDY)
