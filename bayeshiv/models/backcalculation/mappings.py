"""Checks on the nested plain values that describe an incubation or a treatment era."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayeshiv.core.parameters import Level
from bayeshiv.errors import DataError, listing, unknown


def keyed(name: str, given: object, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    """A mapping with all the required keys and no unknown one; an optional key that is absent holds None."""
    if not isinstance(given, Mapping):
        raise DataError(f"`{name}` must be a mapping with the keys {listing([*required, *optional])}.")
    for key in given:
        if key not in (*required, *optional):
            raise DataError(unknown(f"key in `{name}`:", key, [*required, *optional]))
    if missing := [key for key in required if given.get(key) is None]:
        raise DataError(f"`{name}` needs {listing(missing)}.")
    return dict.fromkeys(optional) | dict(given)


def finite_array(name: str, given: object, wanted: str) -> np.ndarray:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not values.size or not np.isfinite(values).all():
        raise DataError(f"`{name}` must be {wanted}, not {str(given)[:60]!r}.")
    return values


def by_stage(name: str, given: object, stages: int) -> np.ndarray:
    """One number for each stage, from as many or from one for all."""
    wanted = f"one number, or one for each of the {stages} stages" if stages > 1 else "one number"
    values = finite_array(name, given, wanted)
    if values.shape not in ((), (1,), (stages,)):
        hint = "" if stages > 1 else " Values by stage need an incubation with stages, and no `kappa`."
        raise DataError(f"`{name}` must be {wanted}, not {values.size}.{hint}")
    return np.broadcast_to(values, stages).copy()


def for_levels(name: str, given: object, levels: Sequence[Level]) -> dict[Level, Any]:
    """An argument for each group: the same for all, or their own from ``{"by_level": {level: value}}``."""
    if not (isinstance(given, Mapping) and "by_level" in given):
        return dict.fromkeys(levels, given)
    own = keyed(name, given, ["by_level"])["by_level"]
    if None in levels:
        raise DataError(f"`{name}` is given by level, so the model needs `by`.")
    own = {str(level): value for level, value in own.items()} if isinstance(own, Mapping) else own
    own = keyed(f"{name}.by_level", own, [str(level) for level in levels])
    return {level: own[str(level)] for level in levels}
