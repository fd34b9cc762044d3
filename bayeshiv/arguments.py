"""Checks on single arguments, worded alike everywhere."""

from __future__ import annotations

import inspect
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any, SupportsFloat

import numpy as np

from .errors import DataError, one_of


def as_float(value: SupportsFloat) -> float:
    """A number as it was written. An integer beyond all floats gives the largest one.

    >>> as_float(np.float32(0.1)), as_float(-(10**400))
    (0.1, -1.7976931348623157e+308)
    """
    if isinstance(value, int):
        return float(max(-sys.float_info.max, min(value, sys.float_info.max)))
    return float(str(value) if isinstance(value, np.float32) else value)


def number(
    name: str, value: object, *, above: float | None = None, least: float | None = None, most: float | None = None
) -> float:
    """A finite number within the given bounds."""
    result = as_float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not abs(result) < sys.float_info.max:
        raise DataError(f"`{name}` must be a finite number, not {value!r}.")
    if above is not None and result <= above:
        raise DataError(f"`{name}` must be above {above:g}, not {result:g}.")
    if least is not None and result < least:
        raise DataError(f"`{name}` must be at least {least:g}, not {result:g}.")
    if most is not None and result > most:
        raise DataError(f"`{name}` must be at most {most:g}, not {result:g}.")
    return result


def whole_number(name: str, value: Any, *, least: int = 0) -> int:
    """A whole number of at least `least`."""
    if not number(name, value, least=least).is_integer():
        raise DataError(f"`{name}` must be a whole number, not {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < number(name, value) < 1:
        raise DataError(f"`{name}` must lie strictly between 0 and 1, such as 0.95, not {value!r}.")
    return as_float(value)


def flag(name: str, value: object) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"`{name}` must be true or false, not {value!r}.")
    return bool(value)


def settled_seed(seed: object) -> int:
    """The user's seed, or a fresh one that the fit records so that the run can be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    return whole_number("seed", seed)


def check_options(options: Iterable[str], valid: Sequence[str]) -> None:
    for name in options:
        one_of("option", name, valid)


def check_options_of(function: Callable[..., Any], options: Iterable[str]) -> None:
    """Refuse options that a function does not take after its first argument."""
    accepted = list(inspect.signature(function, follow_wrapped=False).parameters.values())[1:]
    if not any(item.kind is item.VAR_KEYWORD for item in accepted):
        check_options(options, [item.name for item in accepted])
