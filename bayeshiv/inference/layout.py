"""The names of variables and dimensions, which the PyMC model and the ArviZ data share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .parameters import Level, row_label

if TYPE_CHECKING:
    from .model import Model


def variable_name(text: str) -> str:
    """A name that netCDF and PyMC accept; other characters are escaped as in a URL.

    >>> variable_name("observed[a/b]")
    'observed[a%2Fb]'
    """
    return re.sub(r"[/%:\x00-\x1f\x7f]", lambda match: f"%{ord(match[0]):02X}", text)


class Layout:
    def __init__(self, model: Model) -> None:
        self.levels = list(model._strata)
        self.by: str | None = None
        self.coords: dict[str, list[str]] = {}
        if model._by is not None:
            likelihood, plan = next(iter(model._strata.values())), next(iter(model._plans.values()))
            taken = {item.name for item in (*likelihood.parameters, *plan.parameters)}
            taken |= {item.name for item in likelihood.quantities()}
            plain = re.fullmatch(r"[A-Za-z]\w*", model._by) and not model._by.endswith("_dim")
            reserved = taken | {"chain", "draw", "sample", "subject", "observed"}
            self.by = model._by if plain and model._by not in reserved else "stratum"
            self.coords[self.by] = [str(level) for level in self.levels]

    def dims(self, name: str, labels: Sequence[str] | None) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The dimensions and shape of a variable over all strata. Its labels join `coords`."""
        dims = [self.by] if self.by else []
        if labels is not None:
            dims.append(f"{name}_dim")
            self.coords[dims[-1]] = list(labels)
        return tuple(dims), tuple(len(self.coords[dim]) for dim in dims)

    def observed_name(self, level: Level) -> str:
        return variable_name(row_label("observed", level))
