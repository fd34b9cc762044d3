"""What an optional part of a staged model declares: its values, what follows from them, and its words."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeshiv.core.outputs import Quantity
from bayeshiv.core.parameters import Given, Parameter, Values
from bayeshiv.numerics import Namespace

from .constraints import Slot

#: From working values to all the model's values by name, fixed and derived ones included.
type Naming = Callable[[Values], Values]


@dataclass(frozen=True, eq=False)
class Block:
    """Values of one kind, with a prior for each and a start for the searches.

    One with a `meaning` is shown in a summary, and `fixed` and `equal` can name it. The others only stand for rows
    that their option derives.
    """

    parameter: Parameter
    start: np.ndarray
    meaning: str = ""

    @property
    def name(self) -> str:
        """As users know it. Under an alias, the model holds the log of what they see."""
        return self.parameter.alias or self.parameter.name

    @property
    def slots(self) -> list[Slot]:
        return [Slot(self.name, label) for label in self.parameter.labels or (None,)]


class Option:
    """The kernel takes each kind of value by its name: from `derived` if it is there, and else from `blocks`."""

    @property
    def is_linear(self) -> bool:
        """Whether the slopes of `derived` are the same everywhere."""
        return type(self).derived is Option.derived

    @property
    def blocks(self) -> tuple[Block, ...]:
        return ()

    def derived(self, xp: Namespace, named: Values) -> Values:
        """Values that follow from the blocks'. Only analytic functions may be used, for complex-step derivatives."""
        return {}

    def quantities(self, naming: Naming) -> list[Quantity]:
        """The summary's rows among the derived values."""
        return []

    def read(self, given: Given) -> Values:
        """The blocks with no `meaning`, from a user's values of the rows that they stand for."""
        return {}

    def check(self, named: Values) -> None:
        """Refuse values of a user's that cannot go together."""

    def lines(self) -> dict[str, str]:
        """For printing the model."""
        return {}

    def sentence(self) -> str:
        """For the report's methods."""
        return ""
