"""From a staged model's arguments to the columns that it reads and the options that it has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from bayeshiv.errors import DataError

from .data import Columns, Visits, is_fully_observed
from .marker import Marker
from .misreading import MisreadingEffects
from .options import Option
from .phases import Phases
from .recording import Recording
from .shapes import BY_TRANSITION, SeparateShapes
from .starts import EstimatedStart

_OF_MISREADING = "misclassification_covariates"


def read_columns(given: Mapping[str, Any], covariates: Mapping[int, list[Any]]) -> Columns:
    roles = {name: given.get(name) for name in ("subject", "time", "state", "weight", "by", "marker", "exact")}
    needed = ("subject", "time", *["state"] * (roles["marker"] is None))
    named: list[tuple[str, Any]] = [(role, name) for role, name in roles.items() if name is not None or role in needed]
    lists = {"covariates": [name for names in covariates.values() for name in names]}
    lists[_OF_MISREADING] = list(given.get(_OF_MISREADING) or ())
    listed = [(role, name) for role, names in lists.items() for name in names]
    for role, name in named + listed:
        if not isinstance(name, str):
            raise DataError(f"`{role}` takes {'column names' if role in lists else 'a column name'}, not {name!r}.")
    taken: dict[str, str] = {}
    for role, name in named + listed:
        if taken.setdefault(name, role) not in (role, "covariates"):
            remedy = (
                "Use `breakpoints` or `clock`, or copy the column." if taken[name] == "time" else "Give each its own."
            )
            raise DataError(f"`{taken[name]}` and `{role}` both name column {name!r}. {remedy}")
    return Columns(**roles, **{role: tuple(dict.fromkeys(names)) for role, names in lists.items()})  # type: ignore[arg-type]


def check_combination(given: Mapping[str, Any], recording: Recording, has_data: bool) -> None:
    """Refuse arguments that mean nothing together, or that are not built."""
    if isinstance(given.get(_OF_MISREADING), Mapping):
        raise DataError(f"`{_OF_MISREADING}` is one list for all misreadings. To drop an effect, fix its ratio at 1.")
    if given.get(_OF_MISREADING) and not recording.misreads:
        raise DataError(f"`{_OF_MISREADING}` need `misclassification`: the (true, seen) pairs that they act on.")
    if given.get("marker_order") is not None and given["marker"] is None:
        raise DataError("`marker_order` needs a `marker`. Give that too, or leave it out.")
    if given["state"] is None and (recording.exact.any() or given["exact"] is not None):
        raise DataError("Exact entries need a `state` column, which names the state that was entered.")
    if given["clock"] != "constant" and Phases.of(recording.graph, given.get("phases")):
        raise DataError(
            "`phases` are not built for a Weibull `clock`. Each lets hazards change in its own way: keep one."
        )
    wanted = [f"`{name}`" for name in ("marker", "exact", _OF_MISREADING) if given.get(name)]
    wanted += ['start_probabilities="estimated"'] * recording.estimated
    wanted += [f'clock="{BY_TRANSITION}"'] * (given["clock"] == BY_TRANSITION)
    if wanted and not has_data:
        raise DataError(f"{wanted[0]} needs data.")


def read_options(
    given: Mapping[str, Any], recording: Recording, visits: Visits | None, anchors: dict[str, float]
) -> list[Option]:
    graph = recording.graph
    options: list[Option] = []
    if visits is not None:
        if given["clock"] == BY_TRANSITION:
            if recording.blank is not None or not all(
                is_fully_observed(own, recording) for own in visits.panels.values()
            ):
                raise DataError(
                    f'clock="{BY_TRANSITION}" needs every move at its exact time: list every state in `exact_entry`, '
                    'and use no sets, `misclassification` or `marker`. For visits now and then, use clock="weibull".'
                )
            options.append(SeparateShapes(graph.labels))
        if visits.conditions:
            options.append(
                MisreadingEffects(visits.conditions, tuple(graph.arrow(*pair) for pair in recording.misreads))
            )
        if recording.blank is not None:
            options.append(Marker.of(visits.everyone, recording, given, anchors))
        if recording.estimated:
            options.append(EstimatedStart(tuple(graph.names(recording.first_chances[0] > 0))))
    return [*options, *filter(None, [Phases.of(graph, given.get("phases"))])]
