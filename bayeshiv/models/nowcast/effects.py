"""The effects on origins and on reporting, and the expected counts. `generative.py` has the equations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayeshiv.core.parameters import Arrays, Values
from bayeshiv.numerics import NUMPY, Array, Namespace

from .triangle import WEEKDAYS, Triangle

#: The median and the log standard deviation of the priors on the level and on the overdispersion.
LEVEL, NOISE = (20.0, 4.0), (0.15, 1.0)
#: The shares of the growth rate, and of a swing in reporting, that last into the next period.
DAMPING, SWING = 0.85, 0.92
#: After about this many periods a series is no longer young.
_YOUNG = 35
#: A hold-up that is still on began at most this many periods ago.
_LONGEST_HOLD_UP = 14
#: Weekday effects on reports whose squares add up to less than this are too slight to show how origins follow them.
_NO_WEEK = 0.3


@dataclass(frozen=True, eq=False)
class Effect:
    """A linear function of independent normal steps, which have one standard deviation.

    Attributes
    ----------
    on
        What it adds to: "origins", the log of the expected cases; or the log odds of a report, by "delay", by period
        of "report", or by period of origin ("cohort"); or the log share of a period's reports that is "passed" on.
    basis
        From steps to its value in each period, delay or weekday.
    sd, doubt
        The median and the log standard deviation of the prior on the steps' standard deviation.
    mix
        If it has values at each knot of the delay: the Cholesky factor of their correlation.
    calendar
        If its values are by kind of day: the name of the array that gives each period's kind.
    early
        Whether it acts on short delays only.
    lasts
        If it takes new steps in the future: the share of its value that it keeps from one period to the next.
    abrupt
        If single steps may be far larger than the rest: how many standard deviations out such a one must lie.
    follows
        Effects on reporting, of which it also takes a share, the `coupling`.
    """

    name: str
    on: str
    basis: np.ndarray
    sd: float
    doubt: float = 0.7
    mix: np.ndarray | None = None
    calendar: str | None = None
    early: bool = False
    lasts: float | None = None
    abrupt: float | None = None
    follows: tuple[str, ...] = ()

    @property
    def pinned(self) -> bool:
        """Whether it is 0 at its end, which is then not among its values."""
        return not self.basis[-1].any()

    @cached_property
    def first(self) -> int:
        """Before this period it is always 0, and has no values."""
        return int(np.argmax(self.basis.any(axis=1)))

    def padded(self, value: Array) -> Array:
        """With those zeros."""
        return value @ np.eye(len(self.basis))[self.first :] if self.first else value

    @cached_property
    def matrix(self) -> np.ndarray:
        """From all its steps to all its values."""
        if self.mix is None:
            return self.basis[self.first : -1 if self.pinned else None]
        return np.kron(self.mix, self.basis)

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def by_knot(self, xp: Namespace, values: Values) -> Array:
        """Its values, with an axis for the knots, of length 1 if all share them."""
        value = self.padded(values[self.name])
        batch = () if xp.symbolic else value.shape[:-1]
        value = xp.concatenate([value, np.zeros((*batch, 1))], axis=-1) if self.pinned else value
        return value.reshape((*batch, 1 if self.mix is None else len(self.mix), len(self.basis)))


def youth(triangle: Triangle) -> float:
    """Near 1 for a series that has just begun, when reporting is unsettled, and near 0 after two months of days."""
    return float(np.exp(-((len(triangle.history) / _YOUNG) ** 2)))


def _walk(size: int) -> np.ndarray:
    """A random walk that is 0 in the last period. Step j lies between periods j and j + 1."""
    return np.triu(np.ones((size, size - 1)))


def _autoregression(size: int, lasts: float, gap: int) -> np.ndarray:
    """A stationary one, through its values in every `gap`th period back from the last."""
    nodes = np.arange(size - 1, -gap, -gap)
    covariance = lasts ** np.abs(np.subtract.outer(nodes, np.append(nodes, np.arange(size)))) / (1 - lasts**2)
    return np.linalg.solve(np.linalg.cholesky(covariance[:, : len(nodes)]), covariance[:, len(nodes) :]).T


def _effects(triangle: Triangle) -> list[Effect]:
    size, delays, young = triangle.size, triangle.max_delay + 1, youth(triangle)
    place = np.linspace(0, 1, len(triangle.knots))
    neighbours = np.linalg.cholesky(0.3 ** np.abs(np.subtract.outer(place, place)))
    trend = -_walk(size) @ _autoregression(size - 1, DAMPING, 3)
    delay = _walk(delays) * np.diff(np.log1p(np.arange(delays))) ** 0.35  # the odds change most between short delays
    swing = _autoregression(size, SWING, 7)
    effects = [
        Effect("trend", "origins", trend, 0.03 + 0.07 * young),
        Effect("origin_walk", "origins", _walk(size), 0.05),
        Effect("origin_shock", "origins", np.eye(size), 0.03, follows=("shock", "hold_up")),
        Effect("delay", "delay", delay, 0.6, 0.5),
        Effect("drift", "report", _walk(size), 0.005 + 0.3 * young, lasts=1.0, abrupt=5.0),
        Effect("swing", "report", swing, 0.05 + 0.1 * young, mix=neighbours, lasts=SWING),
        Effect("shock", "report", np.eye(size), 0.15 + 0.15 * young, lasts=0.0, abrupt=3.5),
        Effect("cohort", "cohort", np.eye(size), 0.1),
        Effect("cohort_swing", "cohort", _autoregression(size, SWING, 4), 0.05, early=True),
        Effect("hold_up", "passed", np.tri(size)[:, -min(_LONGEST_HOLD_UP, size - 1) : -1], 0.001, 0.01, abrupt=5.0),
    ]
    if triangle.weekday is not None:
        week = np.eye(7) - 1 / 7
        effects += [
            Effect("origin_weekday", "origins", week, 0.2, calendar="weekdays"),
            Effect("report_weekday", "report", week, 0.3, calendar="weekdays"),
            Effect("weekday_by_delay", "report", week, 0.2, mix=np.eye(len(place)), calendar="weekdays"),
        ]
    if triangle.holiday is not None:
        effects += [
            Effect("origin_holiday", "origins", np.eye(2), 0.4, 0.3, calendar="holidays", follows=("report_holiday",)),
            Effect("report_holiday", "report", np.eye(2), 1.0, 0.3, calendar="holidays"),
        ]
    return effects


class Structure:
    """All effects on one triangle. Their steps stand end to end."""

    def __init__(self, triangle: Triangle) -> None:
        self.triangle, self.effects = triangle, _effects(triangle)
        self.named = {item.name: item for item in self.effects}
        edges = np.cumsum([0, *(item.size for item in self.effects)]).tolist()
        self.places = {item.name: slice(*edges[at : at + 2]) for at, item in enumerate(self.effects)}
        #: The effect that each step belongs to.
        self.owner = np.repeat(np.arange(len(self.effects)), np.diff(edges))

    def labels(self, effect: Effect) -> tuple[str, ...]:
        """Periods are counted back from the last, which is 0."""
        count = len(effect.basis)
        own = {"weekdays": WEEKDAYS, "holidays": ("on it", "just after")}.get(effect.calendar or "")
        own = own or tuple(map(str, range(count) if effect.on == "delay" else range(1 - count, 1)))
        if effect.mix is None:
            return own[effect.first :][: len(effect.matrix)]
        return tuple(f"delay {knot}, {x}" for knot in self.triangle.knots for x in own)

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        triangle, knots = self.triangle, len(self.triangle.knots)
        lower, upper = triangle.between_knots
        arrays = {
            # This sets how many cases come later than `max_delay`, on which the counts are silent.
            "last_odds": np.full(1, special.logit(min(0.5, 3 / (triangle.max_delay + 1)))),
            "early": 1.0 * (np.linspace(0, 1, knots) < 0.5),
            "knot_shares": np.eye(knots)[lower] * (1 - upper[:, None]) + np.eye(knots)[lower + 1] * upper[:, None],
        }
        if triangle.weekday is not None:
            arrays["weekdays"] = np.eye(7)[triangle.weekday].T.copy()
        if triangle.holiday is not None:
            # Many systems publish a day's reports on the next, and others catch up then.
            arrays["holidays"] = 1.0 * np.array([triangle.holiday, np.append(False, triangle.holiday[:-1])])
        return arrays

    def sums(self, xp: Namespace, values: Values, arrays: Arrays) -> dict[str, Array]:
        """The sum of the effects by what they are `on`, shape (..., knots or 1, periods or delays)."""
        sums = {
            "origins": xp.log(values["level"])[..., None],
            "delay": arrays["last_odds"][0],
            "report": 0,
            "cohort": 0,
            "passed": 0,
        }
        for item in self.effects:
            value = item.by_knot(xp, values)
            value = value @ arrays[item.calendar][:, : self.triangle.size] if item.calendar else value
            sums[item.on] = sums[item.on] + (value * arrays["early"][:, None] if item.early else value)
        return sums

    def predictors(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """The kernel's vector."""
        parts = self.sums(xp, values, arrays).values()
        flat = [part.ravel() if xp.symbolic else part.reshape(*part.shape[:-2], -1) for part in parts]
        return xp.concatenate(flat, axis=-1)

    def log_odds(self, sums: Mapping[str, Array], arrays: Arrays, origins: slice = slice(None)) -> Array:
        """Of a report in each cell, shape (..., delays, origins). Past the end of `sums`, its last value holds."""
        shares, delays = arrays["knot_shares"], np.arange(self.triangle.max_delay + 1)[:, None]
        by_report = shares @ sums["report"]
        last = by_report.shape[-1] - 1 if isinstance(by_report, np.ndarray) else self.triangle.size - 1
        by_report = by_report[..., delays, np.minimum(self.triangle.report[origins].T, last)]
        return sums["delay"][..., 0, :, None] + by_report + shares @ sums["cohort"][..., origins]

    def means(self, xp: Namespace, sums: Mapping[str, Array], arrays: Arrays, origins: slice = slice(None)) -> Array:
        """The expected count in each cell, shape (..., delays, origins)."""
        passed = sums["passed"][..., 0, np.minimum(self.triangle.report[origins].T, self.triangle.size - 1)]
        exposure = self.triangle.exposure[origins].T
        odds = exposure * xp.exp(xp.minimum(self.log_odds(sums, arrays, origins), 50.0))
        return xp.exp(sums["origins"][..., origins] + passed - xp.cumsum(xp.log1p(odds), axis=-2)) * odds

    def held(self, widths: np.ndarray) -> np.ndarray:
        """Whether each period lies in a hold-up, given a `Mode`'s widths."""
        return self.named["hold_up"].basis @ (widths[1:][self.places["hold_up"]] > 1) > 0

    def coupled(self, effects: Values, coupling: Array) -> Values:
        """Add to each effect its share of those that it follows. `coupling` has a share for each step."""
        whole = {item.name: item.padded(effects[item.name]) for item in self.effects}
        followed = {x.name: sum(whole[name] for name in x.follows) for x in self.effects if x.follows}
        return effects | {name: effects[name] + coupling[self.places[name]] * own for name, own in followed.items()}

    def quiet_days(self, steps: np.ndarray) -> tuple[float, float]:
        """How far origins fall with the reports: the slope of one weekday effect on the other, and the whole fall."""
        if self.triangle.weekday is None:
            return 0.0, 0.0
        values = self.values(steps, np.zeros(len(self.owner)))
        reports = values["report_weekday"] + values["weekday_by_delay"].reshape(-1, 7).mean(axis=0)
        origins = values["origin_weekday"]
        return float(np.clip(origins @ reports / (reports @ reports + _NO_WEEK), 0, 1)), float(np.ptp(origins))

    def values(self, steps: np.ndarray, coupling: np.ndarray) -> Values:
        """The level and the effects, from the log level followed by the steps."""
        effects = {item.name: steps[..., 1:][..., self.places[item.name]] @ item.matrix.T for item in self.effects}
        return {"level": LEVEL[0] * np.exp(steps[..., :1]), **self.coupled(effects, coupling)}

    def design(self) -> tuple[np.ndarray, np.ndarray]:
        """The predictors where the argument of `values` is 0, and the matrix of their slopes in it."""
        size = len(self.owner) + 1
        found = self.predictors(NUMPY, self.values(np.eye(size + 1, size, -1), np.zeros(size - 1)), self.arrays)
        return found[0], (found[1:] - found[0]).T.copy()
