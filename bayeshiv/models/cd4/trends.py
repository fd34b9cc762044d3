"""How infections and diagnosis rates move over time, and the coordinates in which NUTS explores them.

Three random walks live on knots about a year apart, so finer periods add no parameters. Their steps, and those that
set the number undiagnosed at the start, make up the latent vector `walk`.

An epidemic's first years are far more abrupt than its later ones, and would make those seem as uncertain. So in a long
series the steps of the first third have scales of their own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayeshiv.components.steps import Steps
from bayeshiv.components.walk import Walk
from bayeshiv.core.parameters import Arrays, Parameter, Values
from bayeshiv.core.priors import Prior
from bayeshiv.families.base import lognormal_prior
from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import POSITIVE, REAL

from .data import STRATA, Calendar
from .history import STAGES, History

#: The priors' medians: of each walk's step in a year, and of each stratum's diagnoses per person-year.
_TYPICAL_STEPS = {"infections": 0.08, "testing": 0.1, "strata": 0.04}
_TYPICAL_RATES = np.array([0.2, 0.25, 0.3, 0.6])
#: The years from which a series is long, and how much larger its early steps are expected to be.
_LONG, _EARLY, _EARLY_SD = 24, 2.0, 0.3
#: The standard deviation of the log of the undiagnosed at the start: in the first stage, and then from stage to stage.
START_SDS = np.array([1.5, 0.75, 0.75, 0.75])
#: Ceilings that only draws far from any data come near: on the log of the infections, and on a yearly diagnosis rate.
_MOST_LOG, _MOST_RATE = 60.0, 24.0
_BASES = ("infection_basis", "rate_basis", "start_basis")
_KEPT = ("dip", "mean_stay", "walk_scale", "overdispersion")


def _walk_basis(years: np.ndarray, knots: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """What steps on evenly spaced knots add at these times, and when each is taken. They carry no trend."""
    knots = max(knots, order + 1)
    places = np.linspace(years[0], years[-1], knots)
    steps = Walk(knots, knots, order).basis[:, order:] * (places[1] - places[0]) ** (order - 0.5)
    return np.column_stack([np.interp(years, places, column) for column in steps.T]), places[1 : knots - order + 1]


@dataclass(frozen=True, eq=False)
class Trends:
    calendar: Calendar
    history: History

    @cached_property
    def _years(self) -> np.ndarray:
        """The middle of each period, from the middle of the study."""
        periods = self.calendar.periods
        return (periods.starts + periods.lengths / 2 - periods.edges[[0, -1]].mean()) / self.history.year

    @cached_property
    def _blocks(self) -> dict[str, np.ndarray]:
        """The basis of each run of steps that share a scale, and last that of the start."""
        tested, lengths = self.calendar.tested > 0, self.calendar.periods.lengths / self.history.year
        span = lengths.sum()
        walks = {"infections": _walk_basis(self._years, round(span), 2)}
        # The strata's own steps add up to 0, and change too slowly to need a knot in every year.
        for name, apart, strata in (("testing", 1, np.ones((STAGES, 1))), ("strata", 2, linalg.helmert(STAGES).T)):
            basis, times = _walk_basis(self._years[tested], round(lengths[tested].sum() / apart), 1)
            walks[name] = (
                np.kron(np.pad(basis, ((int(np.sum(~tested)), 0), (0, 0))), strata),
                times.repeat(strata.shape[1]),
            )
        blocks: dict[str, np.ndarray] = {}
        for name, (basis, times) in walks.items():
            early = (times < -span / 6) & (times < times[-1]) & (round(span) >= _LONG)
            blocks |= {f"early {name}": basis[:, early]} if early.any() else {}
            blocks[name] = basis[:, ~early]
        return blocks | {"start": (np.tri(STAGES) * START_SDS)[[0, 0, 1, 2, 3, 3]]}

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each block lies in `walk`."""
        ends = np.cumsum([block.shape[1] for block in self._blocks.values()]).tolist()
        return dict(zip(self._blocks, map(slice, [0, *ends], ends), strict=True))

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        year, labels = self.history.year, self.calendar.dip_labels
        rates = tuple(lognormal_prior(rate / year, 1.0) for rate in _TYPICAL_RATES)
        return (
            Parameter("infection_level", POSITIVE, lognormal_prior(300 / year, 3.0)),
            Parameter("growth_rate", REAL, Prior("Normal", mu=0, sigma=0.3 / year), scale=0.1 / year),
            Parameter("testing_level", POSITIVE, rates, STRATA),
            Parameter("testing_growth", REAL, Prior("Normal", mu=0, sigma=0.05 / year), scale=0.05 / year),
            *[Parameter("dip", POSITIVE, lognormal_prior(1.0, 0.7), labels, scale=0.5)] * bool(labels),
        )

    @cached_property
    def scales(self) -> Parameter:
        labels = tuple(self._blocks)[:-1]
        priors = {name: lognormal_prior(step, 0.8) for name, step in _TYPICAL_STEPS.items()}
        priors |= {f"early {name}": lognormal_prior(_EARLY * step, _EARLY_SD) for name, step in _TYPICAL_STEPS.items()}
        return Parameter("walk_scale", POSITIVE, tuple(priors[label] for label in labels), labels)

    @cached_property
    def latent(self) -> Parameter:
        return _STEPS.parameter(self.slices["start"].stop)

    def arrays(self, turns: list[np.ndarray] | None = None) -> dict[str, np.ndarray]:
        """What the functions below read. With no `turns` and scales of 1, `walk` holds the plain steps."""
        calendar, year = self.calendar, self.history.year
        blocks = list(self._blocks.values() if turns is None else map(np.matmul, self._blocks.values(), turns))
        owner = np.concatenate([np.full(block.shape[1], place) for place, block in enumerate(blocks)])
        first = list(self._blocks).index("infections") + 1
        bases = [np.hstack(blocks[:first]), np.hstack(blocks[first:-1]), blocks[-1]]
        return {
            **{name: np.ascontiguousarray(basis) for name, basis in zip(_BASES, bases, strict=True)},
            "owner": np.minimum(owner, self.scales.size - 1),
            "is_step": (owner < self.scales.size).astype(float),
            "information": np.zeros(len(owner)),
            "time": self._years * year,
            "cell_time": self._years.repeat(STAGES) * year,
            "lengths": calendar.periods.lengths,
            "stratum": np.tile(np.arange(STAGES), len(calendar.periods)),
            "tested": calendar.tested.repeat(STAGES),
            "most_rate": np.log([_MOST_RATE / year]),
            "dips": calendar.dips.repeat(STAGES, axis=1),
            "stays": self.history.stages.mean_stay,
            "stay_root": self.history.root,
            "settled": self.history.settled(_TYPICAL_RATES / year) / calendar.periods.lengths[0],
        }

    def turned(self, information: np.ndarray) -> tuple[Values, np.ndarray]:
        """The sampler's arrays, and the orthogonal matrix from its steps to the plain ones.

        As in `Walk.coordinates`, each block is turned to the patterns that the counts' `information` determines, which
        leaves its prior as it is. A pattern is then centred where the counts are strong, and non-centred where weak.
        """
        strengths, turns = zip(*(linalg.eigh(information[own, own]) for own in self.slices.values()), strict=True)
        arrays = self.arrays(list(turns)) | {"information": np.maximum(np.concatenate(strengths), 0)}
        return arrays, linalg.block_diag(*turns)

    # The model's equations, over NumPy or PyTensor

    def steps(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """Independent normal steps, each with its walk's scale."""
        return _STEPS.from_latent(xp, values, arrays)

    def infections(self, xp: Namespace, values: Values, steps: Array, arrays: Arrays) -> Array:
        trend = xp.log(values["infection_level"]) + values["growth_rate"] * arrays["time"]
        walked = steps[..., : self.slices["infections"].stop] @ arrays["infection_basis"].T
        return xp.exp(xp.minimum(trend + walked, _MOST_LOG)) * arrays["lengths"]

    def diagnosis_rates(self, xp: Namespace, values: Values, steps: Array, arrays: Arrays) -> Array:
        """Of the four strata in the first period, then in the second, and so on."""
        walked = steps[..., self.slices["infections"].stop : self.slices["start"].start] @ arrays["rate_basis"].T
        logs = xp.log(values["testing_level"])[..., arrays["stratum"]] + walked
        logs = logs + values["testing_growth"] * arrays["cell_time"]
        logs = logs + xp.log(values["dip"]) @ arrays["dips"] if "dip" in values else logs
        return xp.exp(xp.minimum(logs, arrays["most_rate"][0])) * arrays["tested"]

    def undiagnosed_at_start(self, xp: Namespace, infections: Array, steps: Array, arrays: Arrays) -> Array:
        """Loosely about what the first period's infections would leave if they had always gone on."""
        return (
            infections[..., 0][..., None]
            * arrays["settled"]
            * xp.exp(steps[..., self.slices["start"]] @ arrays["start_basis"].T)
        )

    def mean_stays(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """From `progression`, which is standard normal, so that the stays keep their correlation."""
        return arrays["stays"] * xp.exp(values["progression"] @ arrays["stay_root"].T)

    def working(self, xp: Namespace, values: Values, steps: Array, arrays: Arrays) -> Values:
        """What the likelihood and the summary's rows read."""
        infections = self.infections(xp, values, steps, arrays)
        found = {name: values[name] for name in _KEPT if name in values}
        found |= {"mean_stay": self.mean_stays(xp, values, arrays)} if "progression" in values else {}
        return found | {
            "infections": infections,
            "diagnosis_rate": self.diagnosis_rates(xp, values, steps, arrays),
            "undiagnosed_at_start": self.undiagnosed_at_start(xp, infections, steps, arrays),
        }


def _prior_sd(values: Values, arrays: Arrays) -> Array:
    return arrays["is_step"] * (values["walk_scale"][..., arrays["owner"]] - 1) + 1


_STEPS = Steps(_prior_sd)
