"""Sample all levels of a hierarchy together. Importing this imports PyMC.

The density is that of the model's `pymc_model`, as a test checks. Here each level's part is compiled by itself, with
its data as inputs, so that 25 levels take no longer to compile than two.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from nutpie.compile_pymc import CompiledPyMCModel

from bayeshiv.core.hierarchy import Hierarchy, centre_of
from bayeshiv.core.likelihood import Likelihood, select
from bayeshiv.core.parameters import Level, Parameter, Values
from bayeshiv.core.prior_plan import PriorPlan
from bayeshiv.numerics import NUMPY
from bayeshiv.numerics.domains import REAL
from bayeshiv.numerics.kernel_op import KernelOp
from bayeshiv.numerics.symbolic import SYMBOLIC
from bayeshiv.progress import counted

from .calls import summed
from .compiling import as_inputs, compile_density
from .coordinates import Coordinates, piece
from .levels import Member, parabolas
from .nuts import Settings, check_compiled, run_nuts
from .prior_math import distribution, draw_prior
from .runs import Run


@dataclass(eq=False)
class Joint:
    """Its parameters are the common ones, and then each of the levels' with their elements end to end."""

    hierarchy: Hierarchy
    members: Sequence[Member]

    @classmethod
    def of(cls, hierarchy: Hierarchy, strata: Mapping[Level, Likelihood], plans: Mapping[Level, PriorPlan]) -> Joint:
        return cls(hierarchy, [Member(hierarchy, item, plans[level]) for level, item in strata.items()])

    @cached_property
    def plan(self) -> PriorPlan:
        parameters, slots = list(self.hierarchy.plan.parameters), list(self.hierarchy.plan.slots)
        for each in zip(*(member.own for member in self.members), strict=True):
            labels = tuple(map(str, range(sum(item.size for item in each))))
            if self.members[0].is_standard(each[0]):
                parameters.append(Parameter(each[0].name, REAL, labels=labels, spread=lambda *_: 1.0))
                continue
            parameters.append(replace(each[0], labels=labels, scale=np.concatenate([item.scales for item in each])))
            own = [slot for member, item in zip(self.members, each, strict=True) for slot in member.plan.slots_of(item)]
            slots += [replace(slot, parameter=parameters[-1], place=place) for place, slot in enumerate(own)]
        return PriorPlan(tuple(parameters), tuple(slots))

    def split(self, values: Values) -> tuple[Values, list[Values]]:
        """The common values, and each level's own coordinates."""
        own: list[Values] = [{} for _ in self.members]
        for each in zip(*(member.own for member in self.members), strict=True):
            parts = np.split(values[each[0].name], np.cumsum([item.size for item in each])[:-1], axis=-1)
            for found, part in zip(own, parts, strict=True):
                found[each[0].name] = part
        return {item.name: values[item.name] for item in self.hierarchy.plan.parameters}, own

    def draw_prior(self, count: int, rng: np.random.Generator) -> tuple[Values, list[Values]]:
        """The common values, and each level's sampled ones."""
        common, own = self.split(draw_prior(self.plan, {}, count, rng))
        parts = zip(self.members, own, strict=True)
        with np.errstate(over="ignore"):  # prior draws go far out
            return common, [
                member.values(NUMPY, common, part, member.likelihood.arrays | member.axes())[0]
                for member, part in parts
            ]

    # For the sampler

    @cached_property
    def _starts(self) -> tuple[Values, list[Values]]:
        """The common values, and each level's sampled values with the common ones in their place."""
        apart = [Coordinates(member.likelihood, member.plan).first_values() for member in self.members]
        middle = {
            item.name: np.median([start[item.name] for start in apart], axis=0)
            for item in (*self.hierarchy.pooled, *self.hierarchy.shared)
        }
        common = middle | {centre_of(item): middle[item.name] for item in self.hierarchy.pooled}
        standard = [member.standard(start, member.axes()) for member, start in zip(self.members, apart, strict=True)]
        common |= {name: np.mean([own[name] for own in standard], axis=0) for name in standard[0]}
        return common, [start | middle for start in apart]

    @cached_property
    def numbers(self) -> list[dict[str, np.ndarray]]:
        """Each level's arrays."""
        return [
            member.likelihood.arrays | member.axes() | own
            for member, own in zip(self.members, parabolas(self.members, self._starts[1]), strict=True)
        ]

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {}

    def sampled_start(self) -> Values:
        common, levels = self._starts
        own = [item.name for item in self.members[0].own if not self.members[0].is_standard(item)]
        start = {item.name: common[item.name] for item in self.hierarchy.plan.parameters if item.name in common}
        return start | {name: np.concatenate([level[name] for level in levels]) for name in own}

    def sampled_spreads(self) -> Values:
        return {}

    def read(self, values: Values) -> tuple[Values, list[Values], np.ndarray]:
        """The common values, each level's sampled ones, and the sum of what `Member.values` gives beside them."""
        common, own = self.split(values)
        parts = zip(self.members, own, self.numbers, strict=True)
        levels, excess = zip(*(member.values(NUMPY, common, part, data) for member, part, data in parts), strict=True)
        return common, list(levels), np.sum(excess, axis=0)


def _compile_level(member: Member, numbers: Mapping[str, np.ndarray]) -> CompiledPyMCModel:
    """A function of the common values and then the level's own coordinates."""
    groups = (member.hierarchy.plan.parameters, member.own)
    vector, first = pt.tensor("free", shape=(sum(item.size for group in groups for item in group),)), 0
    common: Values = {}
    own: Values = {}
    for found, group in zip((common, own), groups, strict=True):
        for item in group:
            found[item.name], first = piece(SYMBOLIC, vector, first, item.size), first + item.size
    inputs, arrays = as_inputs(numbers, free_shape=member.likelihood.arrays)
    values, excess = member.values(SYMBOLIC, common, own, arrays)
    total = member.likelihood.total(SYMBOLIC, member.likelihood.natural(SYMBOLIC, values, arrays), arrays)
    return compile_density(vector, inputs, total + excess, numbers)


def compile_joint(joint: Joint, coordinates: Coordinates) -> tuple[CompiledPyMCModel, list[CompiledPyMCModel]]:
    """The whole density, and the levels' parts, which must be kept for as long as it is used."""
    pairs = list(zip(joint.members, joint.numbers, strict=True))
    parts = [_compile_level(member, numbers) for member, numbers in counted(pairs, "level")]
    common, own = joint.split({item.name: first + np.arange(item.size) for item, first, _ in coordinates.layout})
    places = [np.concatenate([*common.values(), *level.values()]) for level in own]
    calls = {
        "functions": np.array([part.compiled_logp_func.address for part in parts]),
        "buffers": np.array([part.user_data.ctypes.data for part in parts]),
        "places": np.concatenate(places),
        "edges": np.cumsum([0, *map(len, places)]),
    }
    numbers, moved = coordinates.arrays | calls, pt.tensor("free", shape=(coordinates.size,))
    inputs, arrays = as_inputs(numbers, free_shape=calls)
    free, density = coordinates.stretch(SYMBOLIC, moved, arrays)
    values = []
    for parameter, first, runs in coordinates.layout:
        if parameter.spread is not None:
            values.append(piece(SYMBOLIC, free, first, parameter.size))
            density += pt.sum(pm.logp(pm.Normal.dist(), values[-1]))
        for run in runs:
            value, log_slope = coordinates.constrained(SYMBOLIC, run, free, arrays)
            prior = run.slots[0].prior
            variable = distribution(prior.distribution, {key: arrays[run.key(key)] for key in prior.parameters})
            density += pt.sum(pm.logp(variable, value) + log_slope)
            values.append(pt.log(value) if run.slots[0].exponentiated else value)
    density += KernelOp(summed, 1)(pt.concatenate(values), *(arrays[name] for name in calls))[0][0]
    return compile_density(moved, inputs, density, numbers), parts


def run_joint(joint: Joint, settings: Settings, thin: int) -> list[Run]:
    """A run for each level. The first has what belongs to all: `loglik`, `stats`, and the `common` parameters' run."""
    coordinates = Coordinates(joint, joint.plan)
    common_prior, priors = joint.draw_prior(settings.chains * settings.draws, np.random.default_rng(settings.seed))
    whole, parts = compile_joint(joint, coordinates)
    free, stats = run_nuts(whole, settings, thin)
    del parts
    values, log_prior, rest = coordinates.read(free, stats["lp"])
    common, levels, excess = joint.read(values)
    pairs = list(zip(joint.members, levels, strict=True))
    last = (member.likelihood.working_values(select(own, (slice(None), -1))) for member, own in pairs)
    expected = sum(member.likelihood.loglik(own) for member, own in zip(joint.members, last, strict=True))
    check_compiled((rest - excess)[:, -1], np.asarray(expected))

    common_log_prior, own_log_priors = joint.split(log_prior)
    runs: list[Run] = [
        {
            "values": own,
            "log_prior": {item.name: terms[item.name] for item in member.own if not member.is_standard(item)},
            "loglik": np.zeros(rest.shape),
            "stats": {"diverging": np.zeros(rest.shape, bool)},
            "prior": select(prior, None),
            "thin": thin,
        }
        for (member, own), terms, prior in zip(pairs, own_log_priors, priors, strict=True)
    ]
    stated = {slot.parameter.name: common_log_prior[slot.parameter.name] for slot in joint.hierarchy.plan.slots}
    runs[0] |= {"loglik": rest - excess, "stats": stats}
    runs[0]["common"] = {"values": common, "log_prior": stated, "prior": select(common_prior, None)}
    return runs
