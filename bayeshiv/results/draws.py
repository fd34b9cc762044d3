"""A posterior's draws of one quantity or curve, with named dimensions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr

from bayeshiv.core.layout import Layout
from bayeshiv.core.outputs import CurveDraws, Row
from bayeshiv.core.parameters import Level


def _led(draws: np.ndarray, coords: dict[str, Sequence[object] | np.ndarray]) -> xr.DataArray:
    lead = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.DataArray(draws, lead | {dim: np.asarray(labels) for dim, labels in coords.items()}, (*lead, *coords))


def _over_levels(layout: Layout, name: str, parts: dict[Level, xr.DataArray]) -> xr.DataArray:
    if list(parts) == [None] or layout.by is None:
        return parts[None].rename(name)
    joined = xr.concat(list(parts.values()), layout.by, join="outer").assign_coords({layout.by: list(parts)})
    return joined.transpose("chain", "draw", layout.by, ...).rename(name)


def of_rows(layout: Layout, name: str, rows: Sequence[tuple[Row, np.ndarray]]) -> xr.DataArray:
    """All rows of one quantity."""
    parts = {}
    for level in dict.fromkeys(row.level for row, _ in rows):
        own = {row.label: draws for row, draws in rows if row.level == level}
        labels = {} if None in own else {f"{name}_dim": list(own)}
        parts[level] = _led(own[None] if None in own else np.stack(list(own.values()), axis=-1), dict(labels))
    return _over_levels(layout, name, parts)


def of_curves(layout: Layout, name: str, shape: tuple[int, ...], curves: Sequence[CurveDraws]) -> xr.DataArray:
    """From each level's. `shape` is (chains, draws)."""
    parts = {}
    for level, curve, times, draws in curves:
        at = {"at": layout.study.clock.show(times) if curve.axes.calendar else times}
        group = f"{curve.axes.group}{'_' * (curve.axes.group == layout.by)}"
        coords = ({group: list(curve.groups)} if curve.groups else {}) | at
        parts[level] = _led(draws.reshape(*shape, *map(len, coords.values())), coords)
    return _over_levels(layout, name, parts)


def over_rows(parts: Mapping[Hashable, xr.DataArray]) -> xr.DataArray:
    """A curve for each row of a table of covariates."""
    return xr.concat(list(parts.values()), "row").assign_coords(row=list(parts)).transpose(..., "row", "at")


def of_row(name: str, draws: np.ndarray) -> xr.DataArray:
    return _led(draws, {}).rename(name)
