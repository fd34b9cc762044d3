"""What the design of a study leaves uninformed or assumed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from bayeshiv.core.parameters import Level, Values, for_level, row_label
from bayeshiv.errors import DataError, listing, plural
from bayeshiv.notes import Note
from bayeshiv.periods import Periods

from .course import Course
from .data import Series
from .delays import Continuous
from .likelihood import CountLikelihood
from .outputs import RECENT

#: A late period is prior-driven if its infections are this much less likely to be counted than the best seen.
_LEAST_SHARE = 0.1
#: An approximation may move the counts' means by this many standard errors in all, which bounds its effect on any row.
_MOST_SHIFT = 0.5


def informed_periods(series: Series, course: Course) -> int:
    """How many periods come before those last ones whose infections have hardly begun to be diagnosed."""
    chance = series.reported[series.counted] @ course.matrix[series.counted]
    return int(np.flatnonzero(chance >= _LEAST_SHARE * chance.max())[-1]) + 1


def design_notes(strata: Mapping[Level, CountLikelihood], levels: list[Level], periods: Periods) -> Iterator[Note]:
    """`levels` are those of the summary: the groups, and any total."""
    outputs = next(iter(strata.values())).outputs
    names = [quantity.name for quantity in outputs.quantities() if quantity.name in RECENT]
    recent = tuple(row_label(name, level) for level in levels for name in names)
    if outputs.informed < len(periods):
        message = (
            f"Infections from {periods.edge_text(outputs.informed)} on have had too little time to be diagnosed, so "
            f"the counts say little about the last {plural(len(periods) - outputs.informed, 'period')}. There the "
            "curve rests on the prior or the smoothing, and plots shade it."
        )
        yield Note("prior_driven", message, recent if outputs.informed < outputs.studied else ("",))
    unseen = {level: np.flatnonzero(item.design.sum(axis=0)[: outputs.studied] == 0) for level, item in strata.items()}
    for places in dict.fromkeys(tuple(own) for own in unseen.values() if len(own)):
        groups = [level for level, own in unseen.items() if tuple(own) == places]
        where = "" if len(groups) == len(strata) else f" for {listing(groups)}"
        message = (
            f"The infections of {plural(len(places), 'period')}{where} "
            f"({listing(periods.labels[at] for at in places)}) are not identified: none could be in any count."
        )
        hit = [level for level in levels if level in groups or level not in strata]
        early = ["informed_infections"] * int(places[0] < outputs.informed)
        yield Note("not_identified", message, tuple(row_label(name, level) for level in hit for name in names + early))
    if late := [level for level, item in strata.items() if _starts_late(item)]:
        message = (
            f"The first count{'' if None in late else f' for {listing(late)}'} is already high, but the model allows "
            f"no infections before {periods.edge_text(0)}, and so crowds them into the first periods. If the epidemic "
            "began earlier, give `infections_from`."
        )
        yield Note("assumption", message)


def _starts_late(item: CountLikelihood) -> bool:
    """Whether infections since the start, at a rate that would give the highest count, fall far short of the first."""
    reach = item.design @ np.exp(item.log_exposure)
    first, highest = item.counts[0], np.argmax(item.counts)
    return bool(first >= 5 and first * reach[highest] > 5 * item.counts[highest] * reach[0])


def emulation_notes(
    item: CountLikelihood, points: Iterable[np.ndarray], curves: Iterable[Values], level: Level
) -> list[Note]:
    """Whether the polynomial that stands in for the matrix moves the counts' means, at these points and curves."""
    assert item.varying is not None
    shifts = []
    for point, values in zip(points, curves, strict=True):
        try:
            exact, emulated = (item.at(point, form).design @ values["infections"] for form in (True, False))
        except DataError:  # an impossible point
            shifts.append(np.inf)
            continue
        variance = exact + (exact * values.get("overdispersion", 0.0)) ** 2 + 0.1
        shifts.append(np.sqrt(np.sum((exact - emulated) ** 2 / variance)))
    if np.quantile(shifts, 0.8, method="lower") < _MOST_SHIFT:
        return []
    message = (
        f"The chances of diagnosis{for_level(level)} are approximated over the assumptions' priors, and too roughly "
        "where the fit ended up. Do not quote these estimates. Give fewer priors, or narrower ones about the estimates."
    )
    return [Note("not_converged", message, level=level)]


def assumption_notes(courses: list[Course], unit_stated: bool) -> Iterator[Note]:
    clock = courses[0].periods.clock
    delays = [course.incubation for course in courses if isinstance(course.incubation, Continuous)]
    # A family's numbers are plainly in the unit given beside them. A fit's, or with dates and no unit, may not be.
    if clock.unit and any(not delay.source.unit and (delay.uncertain or not unit_stated) for delay in delays):
        message = (
            f"The incubation states no time unit, so it is taken to be in {clock.unit}. Give it `unit` to be sure."
        )
        yield Note("assumption", message)
    if any(course.treatment and course.treatment.regressions for course in courses):
        message = (
            "The treatment era was estimated from a cohort and is then taken as known, so the intervals leave out its "
            'uncertainty. table("treatment") gives its standard errors.'
        )
        yield Note("assumption", message)
