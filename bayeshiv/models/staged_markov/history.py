"""What a subject's records say of their states so far, and so of their future."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeshiv.core.likelihood import select
from bayeshiv.core.outputs import Curve
from bayeshiv.core.parameters import Values
from bayeshiv.errors import DataError

from .network import Trellis
from .numerics.paths import likeliest, smooth
from .outputs import PASSAGE_CURVES, Outputs, Passage
from .panel import Panel
from .scheme import Scheme

_HAZARDS = ("hazard", "cause_specific_hazard")


@dataclass(frozen=True, eq=False)
class Histories:
    """`logs` gives the logs of the likelihood's factors at unbatched values. Results have a row for each visit."""

    scheme: Scheme
    trellis: Trellis
    logs: Callable[[Values], np.ndarray]

    def _arguments(self, values: Values) -> tuple:
        trellis = self.trellis
        logs = np.maximum(self.logs(values), -1e250)[trellis.factors].sum(axis=1)
        return trellis.begins, trellis.origin, trellis.state, logs, trellis.first, self.scheme.phases.graph.size

    def hidden_chances(self, values: Values) -> np.ndarray:
        """Of each phase, given the subject's whole history."""
        return smooth(*self._arguments(values))[self.trellis.is_visit]

    def chances(self, values: Values) -> np.ndarray:
        return self.hidden_chances(values) @ self.scheme.phases.lumps

    def path(self, values: Values) -> np.ndarray:
        """The likeliest sequence of states (Viterbi's)."""
        is_visit = self.trellis.is_visit
        return self.scheme.phases.state_of[likeliest(*self._arguments(values), is_visit)[is_visit]]

    def latest(self, values: Values) -> np.ndarray:
        """`hidden_chances` at the very last visit, for values with any batch axes."""
        batch = next(iter(values.values())).shape[:-1]
        return np.reshape([self.hidden_chances(select(values, at))[-1] for at in np.ndindex(batch)], (*batch, -1))


def future(outputs: Outputs, panel: Panel, history: Histories, name: str, options: Mapping[str, Any]) -> Curve:
    """A curve from the last visit of the one subject in `panel`: that from each state, weighted by its chance then."""
    scheme, graph, phases = outputs.scheme, outputs.scheme.graph, outputs.scheme.phases
    if clash := [key for key in ("start", "since") if key in options]:
        raise DataError(f"A subject's curve starts at their last visit, so `subject` takes no `{clash[0]}`.")
    own = {key: items[0] for key, items in scheme.terms.covariates.decode(panel.design[-1:]).items()}
    scheme.terms.profile(options.get("covariates"))
    options = {**options, "covariates": own | dict(options.get("covariates") or {}), "since": float(panel.time[-1])}
    ends = scheme.endpoint if options.get("end") is None else graph.mask("end", options["end"])
    first = int(np.argmax((graph.reach @ ends) & ~ends))
    usual = outputs.curve(name, options | {"start": graph.states[first]})

    is_passage = name in (*PASSAGE_CURVES, *_HAZARDS)
    arrived = Passage(scheme.origin, ends, "").beyond(graph)
    moving = (graph.reach @ ends) & ~arrived if is_passage else np.ones(graph.size, dtype=bool)

    def from_phase(name: str, phase: int, options: Mapping[str, Any]) -> Callable[[Values, np.ndarray], np.ndarray]:
        state = phases.state_of[phase]
        if not moving[state]:
            constant = {"cdf": arrived[state], "survival": not arrived[state]}.get(name, 0)
            return lambda values, at: np.full(len(at), float(constant))
        start = options | {"start": graph.states[state]}  # type: ignore[operator]
        return outputs.curve(name, start, int(phase - phases.first[state]), int(panel.row[-1])).function

    # A hazard is averaged over those who are still at risk: for a cause-specific one, the living.
    risks = options | {"end": graph.names(ends | (graph.absorbing & (name == "cause_specific_hazard")))}
    possible = [
        (at, from_phase(name, at, options), from_phase("survival", at, risks) if name in _HAZARDS else None)
        for at in history.trellis.last_states.tolist()
    ]

    def function(values: Values, at: np.ndarray) -> np.ndarray:
        chances, total, weights = history.latest(values), np.zeros(()), np.zeros(())
        for phase, curve, at_risk in possible:
            weight = chances[..., phase].reshape(*chances.shape[:-1], *[1] * (1 + bool(usual.groups)))
            weight = weight if at_risk is None else weight * at_risk(values, at) + 1e-300
            total, weights = total + weight * curve(values, at), weights + weight
        return np.asarray(total / weights)

    subject, longest = f"subject {panel.name[-1]}", outputs.longest or 0.0
    axes = replace(
        usual.axes,
        title=f"{usual.axes.title.replace(f' from state {graph.states[first]}', '', 1)}, for {subject}",
        xlabel=f"Time since the last visit ({scheme.clock.units})",
        shade_from=longest if scheme.homogeneous else longest - (panel.time[-1] - scheme.since),
    )
    return replace(usual, function=function, axes=axes)
