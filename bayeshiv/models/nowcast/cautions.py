"""Notes on what a nowcast found in the reporting, and on where it rests on its priors."""

from __future__ import annotations

import numpy as np

from bayeshiv.core.parameters import Level, for_level
from bayeshiv.errors import listing, plural
from bayeshiv.notes import Note

from .likelihood import NowcastLikelihood

#: Past this log standard deviation of the unforeseen error, the model has not been describing the reporting.
_POOR = 0.4


def reporting_events(item: NowcastLikelihood) -> list[tuple[int, str, float]]:
    """Each abrupt step, as its period in the calendar, its kind, and the factor on reporting."""
    structure, mode, found = item.structure, item.mode, []
    first = item.calendar.count - item.triangle.size
    for name, kind, sign, lag in (("drift", "lasting change", -1, 1), ("shock", "single period", 1, 0)):
        steps, widths = (own[1:][structure.places[name]] for own in (mode.steps, mode.widths))
        found += [
            (first + at + lag, kind, float(np.exp(sign * steps[at]))) for at in np.flatnonzero(widths > 1).tolist()
        ]
    if (held := structure.held(mode.widths)).any():
        found.append((first + int(np.argmax(held)), "hold-up", float(np.exp(item.start()["hold_up"][-1]))))
    closed = np.flatnonzero(item.triangle.closed[item.triangle.first : item.triangle.size]) + item.triangle.first
    return sorted([*found, *((first + at, "closed", 0.0) for at in closed.tolist())])


def fit_notes(item: NowcastLikelihood, level: Level) -> list[Note]:
    calendar, longest, where, notes = item.calendar, item.triangle.max_delay, for_level(level), []
    if calendar.count < 2 * longest:
        message = (
            f"The series{where} has {plural(calendar.count, 'period')}, under twice `max_delay`. So long delays have "
            "hardly been seen, and the nowcast rests on the priors. Quote its interval and not its median."
        )
        notes.append(Note("prior_driven", message, level=level))
    events = reporting_events(item)
    for at, _, share in (event for event in events if event[1] == "hold-up"):
        message = (
            f"Since {calendar.text(at)} only about {share:.0%} of the usual reports{where} have come, for old and new "
            "origins alike. The nowcast expects the rest soon. It is too high if a source has stopped for good, or if "
            "these are holidays, which `holidays` takes."
        )
        notes.append(Note("check_data", message, level=level))
    recent = [at for at, kind, _ in events if kind not in ("closed", "hold-up") and at >= calendar.count - 3]
    if recent:
        message = (
            f"Reporting{where} changed abruptly in {listing(map(calendar.text, dict.fromkeys(recent)))}. It is too "
            "early to tell whether that will last, so the latest periods may be revised by more than usual."
        )
        notes.append(Note("check_data", message, level=level))
    if (sd := np.quantile(item.outlook["unforeseen"], 0.1)) > _POOR:
        message = (
            f"Earlier nowcasts of this series{where} missed the cases to come by a factor of {np.exp(sd):.1f} or more, "
            "beyond what the model expected. The intervals are widened for that. Run `backtest` before you quote them."
        )
        notes.append(Note("poor_fit", message, level=level))
    return notes
