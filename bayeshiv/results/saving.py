"""Write a fit as one netCDF file. docs/saved-fits.md gives the format."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayeshiv.core.priors import Prior
from bayeshiv.core.study import Study
from bayeshiv.core.subjects import plain_ids
from bayeshiv.errors import DataError
from bayeshiv.families import Family
from bayeshiv.files.atomic import write_atomically
from bayeshiv.files.codec import encode
from bayeshiv.notes import Note
from bayeshiv.software import current_versions

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 2
GROUP = "bayeshiv"


@runtime_checkable
class Savable(Protocol):
    """A fit."""

    def saved(self) -> dict[str, object]: ...


def _reduce(value: object) -> tuple[str, Any]:
    if isinstance(value, Prior):
        return "prior", [value.distribution, value.parameters]
    if isinstance(value, Family):
        return "family", [value.name, value.parameters, value.unit]
    if isinstance(value, Note):
        return "note", [value.kind, value.message, value.quantities, value.level, value.lists_rows]
    if isinstance(value, os.PathLike):
        return "path", os.fspath(value)
    if isinstance(value, Savable):
        return "fit", value.saved()
    raise DataError(f"A {type(value).__name__} among the model's arguments cannot be saved. Give plain values.")


def own_index(ids: pd.Index | pd.Series | None) -> np.ndarray | None:
    """The names of the rows, unless the data give them: as a column, or as places from 0."""
    return plain_ids(ids) if isinstance(ids, pd.Index) and not ids.equals(pd.RangeIndex(len(ids))) else None


def digest(value: object) -> str:
    """A hash of anything that can be saved."""
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps([encode(value, arrays, _reduce), [item.shape for item in arrays.values()]])
    return hashlib.sha256(b"".join([text.encode(), *(item.tobytes() for item in arrays.values())])).hexdigest()


def fingerprint(study: Study) -> str:
    """Equal for the same class, data and arguments."""
    return digest([study.name, study.data, study.references, study.arguments])


def save(fit: Savable, groups: xr.DataTree | None, path: str | os.PathLike[str]) -> Path:
    import xarray as xr

    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(encode(fit, arrays, _reduce), allow_nan=False)
    arrays["json"] = np.frombuffer(text.encode(), dtype="uint8")
    tree = xr.DataTree() if groups is None else groups.copy()
    own = {name: ([f"{name}_{axis}" for axis in range(item.ndim)], item) for name, item in arrays.items()}
    tree[GROUP] = xr.DataTree(xr.Dataset(own))
    tree.attrs = {**tree.attrs, "bayeshiv_format": FORMAT, "bayeshiv_version": current_versions()["bayeshiv"]}
    # The checksum makes a damaged file fail to open, where it would otherwise give wrong numbers.
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        node.path: {
            name: packed
            for name, item in node.data_vars.items()
            if item.dtype.kind in "fiu" and item.ndim and item.size
        }
        for node in tree.children.values()
    }
    return write_atomically(path, tree.to_netcdf(engine="h5netcdf", encoding=encoding))
