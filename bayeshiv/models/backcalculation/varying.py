"""A course of disease as a function of the numbers that have priors."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeshiv.core.likelihood import in_batches
from bayeshiv.core.parameters import Arrays, Level, Values
from bayeshiv.files import Table
from bayeshiv.limits import within_limit
from bayeshiv.numerics import NUMPY, Array, Namespace
from bayeshiv.progress import working

from .assumptions import Assumptions
from .course import Course
from .delays import read_delay
from .mappings import for_levels
from .numerics.emulator import Emulator, combined, monomials


@dataclass(frozen=True, eq=False)
class Varying:
    """`centre` is the course of `level` at the priors' medians. Points are those of `Assumptions`."""

    assumptions: Assumptions
    centre: Course
    level: Level
    levels: list[Level]
    table: Table
    until: float

    def exact(self, point: np.ndarray) -> Course:
        arguments = self.assumptions.filled(point).items()
        incubation, *rest = (for_levels(name, value, self.levels)[self.level] for name, value in arguments)
        delay = read_delay("incubation", incubation, self.table.clock)
        return Course(delay, rest[0], rest[1], self.table, self.centre.periods, self.until)

    def emulated(self, point: np.ndarray) -> Course:
        """Quick, and right only in its `matrix`."""
        course = copy(self.centre)
        course.matrix = self.diagnosis(point)
        return course

    @cached_property
    @working("Following the assumptions over their priors")
    def diagnosis(self) -> Emulator:
        within_limit("grid cells", 500 * self.centre.matrix.size, "Merge periods, or give numbers in place of priors.")
        used = np.array([item.serves(self.level) and not item.is_survival for item in self.assumptions.numbers])
        return Emulator.of(lambda point: self.exact(point).matrix, used, self.assumptions.bounds)

    @cached_property
    @working("Following the assumptions over their priors")
    def _mortality(self) -> Emulator:
        numbers = self.assumptions.numbers
        used = [item.serves(self.level) and (item.is_survival or item.name == "uptake_time") for item in numbers]
        return Emulator.of(lambda point: self.exact(point).mortality, np.array(used), self.assumptions.bounds)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return self.assumptions.arrays | vars(self.diagnosis)

    def weights(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """Of the `patterns` among the arrays."""
        return monomials(xp, self.assumptions.point(xp, values, arrays), arrays["powers"]) @ arrays["coefficients"]

    def matrix(self, xp: Namespace, values: Values, arrays: Arrays) -> Array:
        """P(diagnosed in period i | infected in period j)."""
        return combined(xp, self.weights(xp, values, arrays), arrays["patterns"])

    def deaths(self, values: Values) -> np.ndarray:
        def convolved(part: Values) -> np.ndarray:
            return (self._mortality(part["point"]) @ part["diagnoses"][..., None])[..., 0]

        if self.assumptions.parameters[0].name not in values:
            return values["diagnoses"] @ self.centre.mortality.T
        point = self.assumptions.point(NUMPY, values)
        if point.ndim == 1:
            return values["diagnoses"] @ self._mortality(point).T
        return in_batches(convolved, {"point": point, "diagnoses": values["diagnoses"]}, self.centre.matrix.size)
