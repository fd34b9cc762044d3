"""Draws of each period's final count: what is reported, plus what is to come, less what will be withdrawn."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bayeshiv.components.count_noise import draw_counts, excess, excess_of
from bayeshiv.core.likelihood import in_batches
from bayeshiv.core.parameters import Values
from bayeshiv.numerics import NUMPY

from .effects import Structure, youth
from .laplace import Mode
from .past_errors import learnt_from_errors
from .triangle import Triangle

#: What a prediction needs beside the parameters: `unforeseen` and `past_errors`, the effects' `log_sds` with their
#: `errors`, and by effect the widths of its past steps.
type Outlook = Mapping[str, np.ndarray]
_CELLS_AT_ONCE = 400_000
#: A young series has yet to show its long delays, so no past error tells of them. This much is added in quadrature.
_UNSEEN = 0.5
#: In the first few reports, a hold-up looks like a small outbreak. The chance of one, the number of reports that halves
#: it, and the most by which it multiplies the cases to come.
_UNSEEN_HOLD_UP, _FEW, _MOST_HIDDEN = 0.3, 200, 20.0
#: The chance that a hold-up which was found never ends, as when a source has stopped reporting.
_LASTING = 0.1


def outlook_of(structure: Structure, mode: Mode) -> dict[str, np.ndarray]:
    widths, first = mode.widths[1:], min(structure.triangle.first, structure.triangle.size - 2)
    past = {item.name: widths[structure.places[item.name]][first:] for item in structure.effects if item.abrupt}
    sds = {"log_sds": mode.settings, "errors": mode.setting_errors}
    return past | sds | learnt_from_errors(structure, mode)


def carried_on(
    structure: Structure, values: Values, outlook: Outlook | None = None, rng: np.random.Generator | None = None
) -> dict[str, np.ndarray]:
    """The effects' sums, with those by report running on to the longest delay. Without `rng`, new steps are 0."""
    triangle, arrays = structure.triangle, structure.arrays
    sums, ahead = structure.sums(NUMPY, values, arrays), np.arange(triangle.max_delay)
    future = np.zeros((*sums["report"].shape[:-1], len(ahead)))
    for place, item in enumerate(structure.effects):
        past = item.by_knot(NUMPY, values)
        if item.on == "report" and item.calendar:
            future += past @ arrays[item.calendar][:, triangle.size :]
        if item.lasts is None:
            continue
        future += past[..., -1:] * item.lasts ** (ahead + 1)
        if rng is not None and outlook is not None:
            sd = np.exp(outlook["log_sds"][place] + outlook["errors"][place] * rng.normal(size=(len(past), 1, 1)))
            steps = sd * rng.normal(size=(*past.shape[:-1], len(ahead)))
            if item.abrupt:  # such steps are as common in the future as they were in the past
                steps *= outlook[item.name][(rng.random(steps.shape) * len(outlook[item.name])).astype(int)]
            kept = np.triu(item.lasts ** np.abs(np.subtract.outer(ahead, ahead)))
            future += (steps if item.mix is None else item.mix @ steps) @ kept
    return sums | {"report": np.concatenate([sums["report"], future], axis=-1)}


def to_come(structure: Structure, sums: Mapping[str, np.ndarray], lasting: np.ndarray | int = 0) -> np.ndarray:
    """The means of the cells not yet seen, shape (..., delays, the last `max_delay` origins).

    A hold-up ends with the next period, which brings the cases that it held; unless it is `lasting`.
    """
    triangle, passed = structure.triangle, sums["passed"]
    recent = slice(-triangle.max_delay, None)
    ahead = triangle.report[recent].T - triangle.size
    due = structure.means(NUMPY, {**sums, "passed": 0 * passed}, structure.arrays, recent)
    held = np.sum(due * (ahead < 0) * -np.expm1(passed)[..., 0, np.minimum(ahead, -1)], axis=-2, keepdims=True)
    return due * (ahead >= 0) * np.exp(passed[..., -1:] * lasting) + np.maximum(held, 0) * (1 - lasting) * (ahead == 0)


def _withdrawn(triangle: Triangle, standing: np.ndarray, added: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """At each later delay, an origin loses the share that a past origin lost at that delay, drawn by its size."""
    lost, held = np.zeros(added.shape[::2]), np.cumsum(triangle.net, axis=1)
    for delay in range(1, triangle.max_delay + 1):
        before, taken = held[:-delay, delay - 1], np.maximum(-triangle.net[:-delay, delay], 0)
        if taken.any():
            chosen = rng.choice(len(before), (len(lost), delay), p=before / before.sum())
            cases = (standing + added[:, :delay].sum(axis=1) - lost)[:, -delay:]
            lost[:, -delay:] += rng.binomial(np.clip(cases, 0, 1e15).astype(np.int64), taken[chosen] / before[chosen])
    return lost


def in_step(structure: Structure, values: Values, correlation: float, seed: int, place: int) -> Values:
    """A group's draws in a new order, in which its high nowcasts meet those of the other groups.

    Groups that are fitted apart have independent draws, but a change in reporting misleads them all at once.
    """

    def height(some: Values) -> np.ndarray:
        return np.sqrt(to_come(structure, carried_on(structure, some)).sum(axis=-2)).sum(axis=-1)

    heights = in_batches(height, values, 4 * structure.triangle.counts.size)
    common, own = (np.random.default_rng([seed, at, 1]).normal(size=len(heights)) for at in (0, place + 1))
    ranks = np.argsort(np.argsort(np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own))
    return {name: value[np.argsort(heights)[ranks]] for name, value in values.items()}


def recent_finals(structure: Structure, values: Values, outlook: Outlook, seed: int, place: int) -> np.ndarray:
    """Shape (draws, the last `max_delay` periods). Groups differ in `place`, and share the future of reporting."""
    triangle, longest = structure.triangle, structure.triangle.max_delay
    shared, own = np.random.default_rng(seed), np.random.default_rng([seed, place + 1])
    standing, parts = triangle.net[-longest:].sum(axis=1), []
    held_up = _UNSEEN_HOLD_UP * youth(triangle) / (1 + (triangle.counts.sum() / _FEW) ** 2)
    step = max(1, _CELLS_AT_ONCE // longest**2)
    for first in range(0, len(values["level"]), step):
        some = {name: value[first : first + step] for name, value in values.items()}
        lasting = 1 * (shared.random((len(some["level"]), 1, 1)) < _LASTING)
        means = to_come(structure, carried_on(structure, some, outlook, shared), lasting)
        sds = outlook["unforeseen"][shared.integers(len(outlook["unforeseen"]), size=len(means))]
        means *= np.exp(np.hypot(sds, _UNSEEN * youth(triangle) ** 2) * shared.normal(size=len(means)))[:, None, None]
        means *= _MOST_HIDDEN ** (shared.random(len(means)) * (shared.random(len(means)) < held_up))[:, None, None]
        mean = means.sum(axis=1)
        variance = mean + np.sum(means**2 * excess(some["overdispersion"])[:, triangle.band, None], axis=1)
        added = draw_counts(mean, excess_of(mean, variance), own)
        if (triangle.net < 0).any():
            added -= _withdrawn(triangle, standing, means * (added / (mean + 1e-300))[:, None] + 1e-9, own)
        parts.append(standing + added)
    return np.concatenate(parts)


def sums_ending(triangle: Triangle, recent: np.ndarray, periods: np.ndarray, width: int) -> np.ndarray:
    """Final counts over the `width` periods that end with each of these, given those of the `recent` periods."""
    reported = triangle.history.sum(axis=1)
    count = min(recent.shape[-1], len(reported))
    change = recent[..., -count:] - reported[-count:]
    known = np.append(0, np.cumsum(reported))
    more = np.concatenate([np.zeros_like(change[..., :1]), np.cumsum(change, axis=-1)], axis=-1)
    last, first = (
        known[at] + more[..., np.maximum(at - len(reported) + count, 0)] for at in (periods + 1, periods + 1 - width)
    )
    return last - first
