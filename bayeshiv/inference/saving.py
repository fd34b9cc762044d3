"""A fit as one netCDF file. docs/saved-fits.md gives the format."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..catalog import model_class
from ..errors import DataError
from ..families import Family, family_named
from ..files.atomic import write_atomically
from ..files.codec import decode, encode
from ..notes import Note, quietly
from ..priors import Prior
from ..progress import working
from .average import Average
from .extended import ExtendedPosterior
from .fit import Fit
from .mle import MLE
from .posterior import Posterior
from .subjects import plain_ids

FORMAT = 2
_GROUP = "bayeshiv"
# Importing these registers them; a model's own kinds of fit register when its package loads.
_BUILT_IN = (Average, ExtendedPosterior, MLE, Posterior)


def _reduce(value: Any) -> tuple[str, Any]:
    if isinstance(value, Prior):
        return "prior", [value.distribution, value.parameters]
    if isinstance(value, Family):
        return "family", [value.name, value.parameters, value.unit]
    if isinstance(value, Note):
        return "note", [value.kind, value.message, value.quantities]
    if isinstance(value, os.PathLike):
        return "path", os.fspath(value)
    if isinstance(value, Fit):
        model = value.model
        return "fit", {
            "model": next(kind.__name__ for kind in type(model).__mro__ if kind.__module__.startswith("bayeshiv.")),
            "data": model._data,
            "ids": _index(model.study.ids),
            "arguments": model._arguments,
            "revision": getattr(model, "_revision", 0),
            "estimator": value._saved_as,
            "results": value._results,
            "notes": value.notes,
            "inferred": value._inferred,
            "versions": value._versions,
        }
    raise DataError(f"A {type(value).__name__} among the model's arguments cannot be saved. Give plain values.")


def _index(ids: pd.Index | pd.Series | None) -> np.ndarray | None:
    """The names of the rows, unless the data give them: as a column, or as places from 0."""
    return plain_ids(ids) if isinstance(ids, pd.Index) and not ids.equals(pd.RangeIndex(len(ids))) else None


def _rebuild(tag: str, content: Any) -> Any:
    if tag == "prior":
        return Prior(content[0], **content[1])
    if tag == "family":
        return family_named(content[0])(**content[1], unit=content[2])
    if tag == "note":
        return Note(*content)
    if tag == "path":
        return Path(content)
    if tag != "fit":
        raise KeyError(tag)
    # The saved notes, announced when the fit was made, replace those of the rebuilt model.
    model = object.__new__(model_class(content["model"]))
    # Stored results belong to the periods and likelihood that the model had when they were saved.
    vars(model)["_revision"] = content.get("revision", 0)
    with quietly():
        type(model).__init__(model, content["data"], **content["arguments"])
    if content.get("ids") is not None:
        vars(model)["study"] = replace(model.study, ids=pd.Index(content["ids"]))
    fit = Fit._classes[content["estimator"]](model, content["results"])
    fit.notes, fit._inferred, fit._versions = content["notes"], content["inferred"], content["versions"]
    return fit


def digest(value: Any) -> str:
    """A hash of anything that can be saved."""
    arrays: dict[str, np.ndarray] = {}
    text = json.dumps([encode(value, arrays, _reduce), [item.shape for item in arrays.values()]])
    return hashlib.sha256(b"".join([text.encode(), *(item.tobytes() for item in arrays.values())])).hexdigest()


def save(fit: Fit, path: str | os.PathLike[str]) -> Path:
    import xarray as xr

    arrays: dict[str, np.ndarray] = {}
    text = json.dumps(encode(fit, arrays, _reduce), allow_nan=False)
    arrays["json"] = np.frombuffer(text.encode(), dtype="uint8")
    tree = fit.idata.copy() if isinstance(fit, Posterior) else xr.DataTree()
    own = {name: ([f"{name}_{axis}" for axis in range(item.ndim)], item) for name, item in arrays.items()}
    tree[_GROUP] = xr.DataTree(xr.Dataset(own))
    tree.attrs = {**tree.attrs, "bayeshiv_format": FORMAT, "bayeshiv_version": fit._versions["bayeshiv"]}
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


@working("Loading")
def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `save` wrote. Loading never runs code from the file."""
    import xarray as xr

    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"There is no saved fit at {file}. Check the path.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as opened:
            version = opened.attrs.get("bayeshiv_format")
            tree = opened.load() if version in range(1, FORMAT + 1) else None
            writer = opened.attrs.get("bayeshiv_version")
    except Exception as error:  # HDF5 fails on a damaged file in many ways
        raise DataError(
            f"{file.name} is not a saved fit, or is cut off or damaged ({error}). Get a whole copy."
        ) from error
    if version is None:
        raise DataError(f"{file.name} is a netCDF file that bayeshiv did not save. Open it with ArviZ or xarray.")
    if tree is None:
        raise DataError(
            f"{file.name} has format {version}, from bayeshiv {writer}, which is newer than this release reads "
            f"(format {FORMAT}). Upgrade bayeshiv."
        )
    try:
        arrays = {str(name): item.to_numpy() for name, item in tree[_GROUP].data_vars.items()}
        fit = decode(json.loads(arrays["json"].tobytes()), arrays, _rebuild)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{file.name} is damaged: its description cannot be read ({error}). Get a whole copy."
        ) from error
    # Format 1 has subjects in each model's own order, so its `idata` is made again from the draws.
    if isinstance(fit, Posterior) and version > 1:
        fit.__dict__["idata"] = tree.drop_nodes(_GROUP)
    return fit
