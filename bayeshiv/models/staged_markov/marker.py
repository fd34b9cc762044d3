"""A measurement that is normal in each state, such as a CD4 count, with the states' means in order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Given, Parameter, Values, base_name
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from .constraints import key_text, mapping
from .graph import as_list
from .options import Block, Naming, Option
from .panel import Panel
from .recording import Recording

_ORDERS = {"falling": -1, "rising": 1}
_MEANING = "the marker's mean"


@dataclass(frozen=True, eq=False)
class Marker(Option):
    """The first state's mean and the positive gaps to the later ones are estimated, so no two states can swap.

    Attributes
    ----------
    states
        Those in which it is measured.
    centre, spread
        The mean and standard deviation of all measurements, which set the scale of the default priors.
    direction
        −1 if the means fall from each state to the next, and 1 if they rise.
    held
        None, unless the user gave the means themselves values or priors. They are then the parameters, and those out
        of order are impossible. It has each fixed mean, and NaN for the others.
    """

    column: str
    states: tuple[str, ...]
    centre: float
    spread: float
    direction: int
    held: np.ndarray | None

    @classmethod
    def of(cls, panel: Panel, recording: Recording, given: Mapping[str, Any], anchors: dict[str, float]) -> Marker:
        """`anchors` keeps what is read from the data, so that a refit to simulated data has the same priors."""
        column, states = given["marker"], tuple(recording.graph.names(~recording.exact))
        seen = np.flatnonzero(np.isfinite(panel.marker))
        values, weight = panel.marker[seen], panel.weight[seen]
        if not len(values) or values.min() == values.max():
            raise DataError(f"The marker {column!r} needs at least two different values outside `exact_entry` states.")
        centre = np.average(values, weights=weight)
        found = {
            "centre": centre,
            "spread": np.sqrt(np.average((values - centre) ** 2, weights=weight)),
            "direction": _direction(panel, seen, recording),
        }
        centre, spread, direction = (anchors.setdefault(f"{column} {key}", float(at)) for key, at in found.items())
        if given["marker_order"] is not None:
            direction = _ORDERS[one_of("marker_order", given["marker_order"], list(_ORDERS))]

        fixed = {key_text("fixed", key): value for key, value in mapping("fixed", given["fixed"]).items()}
        named = [*fixed, *(key for group in as_list(given["equal"]) for key in as_list(group))]
        named += [*given["priors"]] if isinstance(given["priors"], Mapping) else []
        held = None
        if "marker_mean" in map(base_name, named):
            own = (fixed.get(key_text("fixed", f"marker_mean[{state}]")) for state in states)
            held = np.array([value if isinstance(value, int | float | np.number) else np.nan for value in own], float)
        marker = cls(column, states, centre, spread, int(direction), held)
        if held is not None:
            marker.check({"marker_mean": held[~np.isnan(held)]})
        return marker

    @property
    def order(self) -> str:
        return "fall" if self.direction < 0 else "rise"

    @cached_property
    def usual_means(self) -> np.ndarray:
        """Evenly spaced over the measurements, and through any that are fixed."""
        places = np.arange(len(self.states))
        means = self.centre + self.direction * self.spread * 3 * ((places + 0.5) / len(places) - 0.5)
        if self.held is None or not len(known := np.flatnonzero(~np.isnan(self.held))):
            return means
        return means + np.interp(places, known, (self.held - means)[known])

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        means, count, step = self.usual_means, len(self.states), self.spread / 4
        priors = tuple(Prior("Normal", mu=float(mean), sigma=1.5 * self.spread) for mean in means)
        # A mixture's likelihood has no bound as one standard deviation goes to 0, so the search stays near.
        sd = Parameter("marker_sd", POSITIVE, lognormal_prior(self.spread / 2, 1.0), self.states, 0.5, reach=10.0)
        sds = Block(sd, np.full(count, self.spread / np.sqrt(count)), "the marker's standard deviation")
        if self.held is not None:
            return Block(Parameter("marker_mean", REAL, priors, self.states, step, 40.0), means, _MEANING), sds
        first = Block(Parameter("first_marker_mean", REAL, priors[0], None, step, 40.0), means[:1])
        prior = lognormal_prior(3 * self.spread / count, 0.75)
        gaps = Parameter("marker_gap", POSITIVE, prior, self.states[1:], 0.5, 20.0, attainable=True)
        return (first, Block(gaps, np.abs(np.diff(means))), sds) if count > 1 else (first, sds)

    @property
    def is_linear(self) -> bool:
        return True

    def derived(self, xp: Namespace, named: Values) -> Values:
        if self.held is not None:
            return {}
        steps = [named["first_marker_mean"], *([self.direction * named["marker_gap"]] if self.states[1:] else [])]
        return {"marker_mean": xp.cumsum(xp.concatenate(steps, axis=-1), axis=-1)}

    def quantities(self, naming: Naming) -> list[Quantity]:
        means = Quantity("marker_mean", lambda values: naming(values)["marker_mean"], REAL, _MEANING, "", self.states)
        return [means] if self.held is None else []

    def read(self, given: Given) -> Values:
        if self.held is not None:
            return {}
        means = given.require(Parameter("marker_mean", REAL, labels=self.states))
        return {"first_marker_mean": means[:1], "marker_gap": self.direction * np.diff(means)}

    def check(self, named: Values) -> None:
        if np.any(self.direction * np.diff(named["marker_mean"]) < 0):
            other = next(name for name, sign in _ORDERS.items() if sign != self.direction)
            raise DataError(
                f"The means of {self.column!r} must {self.order} from each state to the next, and these do not. "
                f'Correct them, or give marker_order="{other}".'
            )

    def lines(self) -> dict[str, str]:
        return {"Marker": f"{self.column} is normal in state {listing(self.states)}, with means that {self.order}"}

    def sentence(self) -> str:
        return (
            f"Given the state, each measurement of {self.column} was taken as normal and independent of the others, "
            f"with means that {self.order} from each state to the next. The forward algorithm summed over the states."
        )


def _direction(panel: Panel, seen: np.ndarray, recording: Recording) -> int:
    """From the states that are known if they differ, and otherwise from the drift since each first measurement."""
    code, marker, weight = panel.code[seen], panel.marker[seen], panel.weight[seen]
    known = code < recording.graph.size
    if known.any() and np.ptp(code[known]):
        trend = np.cov(code[known], marker[known], aweights=weight[known])[0, 1]
    else:
        firsts = np.maximum.accumulate(np.arange(len(seen)) * (np.diff(panel.subject[seen], prepend=-1) != 0))
        trend = weight @ (marker - marker[firsts])
    return 1 if trend > 0 else -1
