"""What a fit says of each subject's states."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import check_options
from bayeshiv.core.likelihood import select
from bayeshiv.core.parameters import Level
from bayeshiv.core.subjects import plain_ids
from bayeshiv.errors import DataError
from bayeshiv.progress import counted
from bayeshiv.results.fit import Fit
from bayeshiv.results.parametric import ParametricFit
from bayeshiv.results.posterior import Posterior

from .likelihood import PanelLikelihood

#: A posterior's chances are averaged over this many draws, evenly spaced.
_DRAWS = 1000


def parametric(fit: Fit) -> ParametricFit:
    if not isinstance(fit, ParametricFit):
        raise DataError("This needs fitted rates. Ask the result of mle() or sample() for it.")
    return fit


def likelihood_of(fit: Fit, level: Level) -> PanelLikelihood:
    if not fit.study.setup.panels:
        raise DataError("This model has no data, so it has no subjects.")
    return fit.study.strata[level]


def state_chances(fit: ParametricFit, level: Level, likelihood: PanelLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """At each visit: the chance of each state, averaged over a posterior, and the likeliest path at the estimate."""
    histories, point = likelihood.histories(), fit.point(level)
    chances = histories.chances(point)
    if isinstance(fit, Posterior) and np.any(np.count_nonzero(chances, axis=1) > 1):
        values = fit.values_of(level)
        places = list(np.ndindex(next(iter(values.values())).shape[:2]))
        places = places[:: max(1, len(places) // _DRAWS)]
        chances = np.zeros_like(chances)
        for at in counted(places, "draw"):
            chances += histories.chances(select(values, at)) / len(places)
    return chances, histories.path(point)


def subjects(fit: Fit, **options: Any) -> pd.DataFrame:
    """A row for each visit, in the data's order: the chance of each state, and the state on the likeliest path."""
    check_options(options, ("subject",))
    study, one, parts = parametric(fit).study, options.get("subject"), []
    scheme, columns = study.setup.scheme, study.setup.columns
    recording, states = scheme.recording, scheme.graph.states
    for level in study.strata if one is None else [study.level_of(one)]:
        likelihood = likelihood_of(fit, level) if one is None else likelihood_of(fit, level).alone(one)
        panel, (chances, path) = likelihood.panel, state_chances(parametric(fit), level, likelihood)
        assert panel is not None and study.data is not None and study.ids is not None
        own: dict[Any, Any] = {
            "subject": plain_ids(study.ids)[panel.row],
            "time": study.data[columns.time].iloc[panel.row].array,
        }
        own |= {"marker": panel.marker} if scheme.marker else {}
        own["recorded"] = pd.Series(recording.codes[: recording.blank]).reindex(panel.code).array
        own["likeliest"] = np.array(states)[path]
        own |= {f"probability[{state}]": chances[:, place] for place, state in enumerate(states)}
        own |= {} if level is None else {study.level_column(own): level}
        parts.append(pd.DataFrame(own, index=panel.row))
    frame = pd.concat(parts).sort_index()
    frame.attrs = study.about.copy()
    return frame


def least_certain(fit: Fit) -> list[str]:
    """The subject with the most doubt about their states in the first level, if any state is in doubt."""
    level = next(iter(fit.study.strata))
    panel = fit.study.setup.panels[level]
    doubt = 1 - likelihood_of(fit, level).histories().chances(parametric(fit).point(level)).max(axis=1)
    totals = np.bincount(panel.subject, doubt)
    return [panel.name[panel.first][totals.argmax()]] if totals.max() > 0 else []
