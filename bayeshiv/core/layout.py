"""The names of variables and dimensions, which the PyMC model and the ArviZ data share."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshiv.errors import DataError

from .likelihood import ROW_EFFECT
from .parameters import Level, row_label
from .prior_plan import Slot
from .study import Study

OBSERVED, WINDOWS = "observed", "observed_windows"
_RESERVED = {"chain", "draw", "sample", "subject", "row", "at", OBSERVED, ROW_EFFECT}
#: ArviZ gives these names to dimensions of its own.
_ARVIZ = {"group", "column", "summary"}

type Labels = Sequence[object] | np.ndarray


def variable_name(text: str) -> str:
    """A name that netCDF and PyMC accept; other characters are escaped as in a URL.

    >>> variable_name("observed[a/b]")
    'observed[a%2Fb]'
    """
    escaped = re.sub(r"[/%:\x00-\x1f\x7f]| $", lambda match: f"%{ord(match[0]):02X}", text)
    return escaped if re.match(r"\w", escaped) else f"_{escaped}"


@dataclass(frozen=True, eq=False)
class PriorVariable:
    """One random variable: the priors of a whole parameter, or of one element. `cells` are (stratum, slot)."""

    name: str
    cells: list[tuple[int, Slot]]
    whole: bool


class Layout:
    """`name` is the prefix of a model that shares a `pm.Model`, and `taken` holds the dimensions already there."""

    def __init__(self, study: Study, name: str | None = None, taken: Mapping[str, Labels] | None = None) -> None:
        if name is not None and not (isinstance(name, str) and re.fullmatch(r"\w+(::\w+)*", name)):
            raise DataError(f"`name` must be a word of letters, digits and underscores, not {name!r}.")
        self.study, self.prefix, self._taken = study, "" if name is None else f"{name}::", dict(taken or {})
        self.levels = list(study.strata)
        #: The dimensions that have been asked for so far.
        self.coords: dict[str, Labels] = {}
        parameters = (*study.first.parameters, *study.first.recorded, *study.first_plan.parameters)
        #: The names that the model's own variables can have.
        self.own = {
            OBSERVED,
            WINDOWS,
            ROW_EFFECT,
            *study.first.alternatives,
            *(item.name for item in study.first.quantities()),
        }
        self.own |= {name for item in parameters for name in (item.name, item.alias) if name}
        self.by = None if study.by is None else self._by_dim(study.by)

    def _by_dim(self, by: str) -> str:
        plain = re.fullmatch(r"[A-Za-z]\w*", by) and not by.endswith("_dim")
        levels = [str(level) for level in self.levels]
        theirs = [str(label) for label in self._taken.get(by, levels)]
        if theirs != levels and sorted(theirs) == sorted(levels):
            raise DataError(
                f"The dimension {by!r} is ordered {theirs}, not {levels}. Take it from the model's `coords`."
            )
        return self.dim(by if plain and by not in self.own | _RESERVED | _ARVIZ else "stratum", levels)

    def dim(self, name: str, labels: Labels) -> str:
        """A dimension with these labels. If its name is taken by other labels, it gets an underscore more."""
        while name in self._taken and not np.array_equal(_text(self._taken[name]), _text(labels)):
            name += "_"
        self.coords[name] = self._taken.get(name, labels)
        return name

    def dims(self, name: str, labels: Sequence[str] | None) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The dimensions and shape of a variable over all strata."""
        dims = [self.by] if self.by else []
        dims += [] if labels is None else [self.dim(f"{name}_dim", list(labels))]
        return tuple(dims), tuple(len(self.coords[dim]) for dim in dims)

    def user_coords(self) -> dict[str, list[object]]:
        """The dimensions of the parameters, for users to give their own variables."""
        for parameter in self.study.first_plan.parameters:
            for name in filter(None, (parameter.name, parameter.alias)):
                self.dims(name, parameter.labels)
        own = {self.study.by: self.coords[self.by]} if self.by and self.study.by in _ARVIZ else {}
        return {name: list(labels) for name, labels in (self.coords | own).items()}

    def subject_dim(self) -> str:
        return self.dim("subject", self.study.subjects.ids)

    def row_dim(self) -> str:
        return self.dim("row", np.arange(0 if self.study.data is None else len(self.study.data)))

    def observed_parts(self) -> dict[str, np.ndarray]:
        """The places of the subjects in each level's part of `observed`, and in `observed_windows`.

        Where subjects have windows, these hold the windows.
        """
        subjects = self.study.subjects
        levels = enumerate(self.levels if self.by else [])
        parts = {variable_name(row_label(OBSERVED, level)): subjects.stratum == place for place, level in levels}
        parts |= {WINDOWS: subjects.stratum >= 0} if subjects.has_windows else {}
        return {self.prefix + name: np.flatnonzero(own) for name, own in parts.items()}

    def columns(self) -> dict[str, np.ndarray]:
        """The user's columns as numbers: dates on the model's clock, and labels as codes from 0."""
        found: dict[str, np.ndarray] = {}
        for column, cells in () if self.study.data is None else self.study.data.items():
            name = variable_name(str(column))
            while name in {*self.own, *_RESERVED, *_ARVIZ, *self._taken, self.by, *found} or name.endswith("_dim"):
                name += "_column"
            found[name] = _numbers(cells, self.study)
        return found


def prior_variables(study: Study, place: int, skipped: Sequence[tuple[int, int]] = ()) -> list[PriorVariable]:
    """For the parameter at this place: one variable if all its priors have one form, and otherwise one for each.

    The (stratum, element) pairs that are `skipped` have no prior.
    """
    levels: list[Level] = list(study.plans)
    cells = [
        (at, slot) for at, plan in enumerate(study.plans.values()) for slot in plan.slots_of(plan.parameters[place])
    ]
    if not skipped and len({(slot.name, slot.prior.distribution, *slot.prior.parameters) for _, slot in cells}) == 1:
        return [PriorVariable(cells[0][1].name, cells, whole=True)]
    return [
        PriorVariable(variable_name(row_label(slot.name, levels[at], slot.label)), [(at, slot)], whole=False)
        for at, slot in cells
        if (at, slot.place) not in skipped
    ]


def _text(labels: Labels) -> np.ndarray:
    return np.asarray(labels).astype(str)


def _numbers(cells: pd.Series, study: Study) -> np.ndarray:
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(dtype=float, na_value=np.nan)
    if cells.dtype.kind in "Mm":
        since = cells if cells.dtype.kind == "m" else cells.dt.tz_localize(None) - pd.Timestamp(0)
        return study.clock.from_microseconds((since / pd.Timedelta(microseconds=1)).to_numpy(dtype=float))
    codes = cells.cat.codes.to_numpy() if isinstance(cells.dtype, pd.CategoricalDtype) else pd.factorize(cells)[0]
    return np.where(codes < 0, np.nan, codes)
