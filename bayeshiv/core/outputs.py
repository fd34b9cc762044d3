"""How a model declares what can be read from a fit: quantities, curves, checks and exhibits."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from bayeshiv.numerics import Array, Namespace
from bayeshiv.numerics.domains import Domain

from .parameters import Level, Parameter, Values, row_label

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure

type PlotAxes = matplotlib.axes.Axes
type PlotFigure = matplotlib.figure.Figure


@dataclass(frozen=True, eq=False)
class Quantity:
    """One or more rows of a summary.

    Attributes
    ----------
    function
        NumPy, from batched values to shape (..., number of labels), or (..., 1). It may give inf, never NaN.
    meaning
        A noun phrase for sentences, such as "the median delay".
    unit
        "time", "per time", "per time²", or any text such as "cases".
    headline
        Whether the report opens with it.
    adds_records
        Whether it adds numbers from the data, so that it has another true value in each simulated study.
    adds_up, weight
        Whether the levels of `by` have a total. It is their sum, or their mean if each has a `weight`.
    """

    name: str
    function: Callable[[Values], np.ndarray]
    domain: Domain
    meaning: str
    unit: str = ""
    labels: tuple[str, ...] | None = None
    headline: bool = False
    adds_records: bool = False
    adds_up: bool = False
    weight: Callable[[Values], np.ndarray] | None = None

    @classmethod
    def of(cls, parameter: Parameter, meaning: str, unit: str = "", headline: bool = False) -> Quantity:
        """The rows that show a parameter itself."""
        name = parameter.name
        return cls(name, lambda values: values[name], parameter.domain, meaning, unit, parameter.labels, headline)

    def rows(self, level: Level) -> list[Row]:
        labels: Sequence[str | None] = (None,) if self.labels is None else self.labels
        return [Row(self, level, place, label) for place, label in enumerate(labels)]

    def __call__(self, values: Values) -> np.ndarray:
        # Searches and prior draws go far out, where a quantity rightly overflows to inf or 0.
        with np.errstate(over="ignore", divide="ignore"):
            return np.asarray(self.function(values), dtype=float)


@dataclass(frozen=True, eq=False)
class Row:
    quantity: Quantity
    level: Level
    place: int
    label: str | None

    @property
    def name(self) -> str:
        return row_label(self.quantity.name, self.level, self.label)

    def __call__(self, values: Values) -> np.ndarray:
        return self.quantity(values)[..., self.place]


#: Each summary row by name, with its (chain, draw) values.
type RowDraws = dict[str, tuple[Row, np.ndarray]]


@dataclass(frozen=True)
class Axes:
    """How a curve is labelled and drawn.

    Attributes
    ----------
    calendar
        Whether `at` is calendar time, and so is dates where the data had dates.
    group
        The column that tells several lines apart, such as "state".
    style
        "line", "step" (each value holds until the next), or "points".
    shade_from
        Where the data stop informing the curve; plots are shaded from there and say `shade_label`.
    """

    title: str
    xlabel: str
    ylabel: str
    calendar: bool = False
    group: str | None = None
    style: str = "line"
    shade_from: float | None = None
    shade_label: str = "beyond the data"


@dataclass(frozen=True, eq=False)
class Curve:
    """`function(values, at)` has shape (..., len(at)), or (..., len(groups), len(at)) when there are groups.

    `symbolic(xp, values, at)` is the same over PyTensor for times above 0, where there is such a form. `adds_up`
    and `weight` are as for a `Quantity`.
    """

    function: Callable[[Values, np.ndarray], np.ndarray]
    domain: Domain
    at: np.ndarray
    axes: Axes
    groups: tuple[str, ...] | None = None
    symbolic: Callable[[Namespace, Values, np.ndarray], Array] | None = None
    adds_up: bool = False
    weight: Curve | None = None

    @property
    def lines(self) -> Sequence[str | None]:
        """The label of each place on the axis of groups."""
        return self.groups or [None]

    def __call__(self, values: Values, at: np.ndarray) -> np.ndarray:
        """Always with the axis of groups."""
        with np.errstate(over="ignore", divide="ignore"):
            result = np.asarray(self.function(values, at), dtype=float)
        return result[..., None, :] if self.groups is None else result


class CurveDraws(NamedTuple):
    """One level's curve at some `times`. `draws` has the shape (draws, groups, times)."""

    level: Level
    curve: Curve
    times: np.ndarray
    draws: np.ndarray


@dataclass(frozen=True, eq=False)
class Check:
    """A predictive check: a summary of the data, and the same summary of a table simulated at one draw.

    `at` is numbers (calendar times if `axes.calendar`) or text labels.
    """

    axes: Axes
    at: np.ndarray | Sequence[str]
    observed: np.ndarray
    replicate: Callable[[Values, np.random.Generator], np.ndarray]


@dataclass(frozen=True, eq=False)
class Exhibit:
    """A model's own section of the report: a table, a figure that `draw(figure)` fills, or both."""

    title: str
    caption: str
    table: pd.DataFrame | None = None
    draw: Callable[[PlotFigure], object] | None = None
    #: Width and height of the figure, in inches.
    size: tuple[float, float] = (7.0, 3.6)
    #: In place of `draw`: each fills one small panel, `panel(ax)`, and the panels wrap on a narrow page.
    panels: tuple[Callable[[PlotAxes], object], ...] = ()
