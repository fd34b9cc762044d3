"""Open a saved fit, of this format or an earlier one."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshiv.catalog import model_class
from bayeshiv.core.priors import Prior
from bayeshiv.errors import DataError
from bayeshiv.families import family_named
from bayeshiv.files.codec import decode
from bayeshiv.notes import Note, quietly
from bayeshiv.progress import working

from .average import Average
from .extended import ExtendedPosterior
from .fit import Fit
from .mle import MLE
from .posterior import Posterior
from .saving import FORMAT, GROUP

# Importing these registers them; a model's own kinds of fit register when its package loads.
_BUILT_IN = (Average, ExtendedPosterior, MLE, Posterior)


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
    ids = None if content.get("ids") is None else pd.Index(content["ids"])
    with quietly():
        model = model_class(content["model"]).restored(
            content["data"], content["arguments"], content.get("revision", 0), ids
        )
    fit = Fit._classes[content["estimator"]](model, content["results"])
    fit.notes, fit.inferred, fit.versions = content["notes"], content["inferred"], content["versions"]
    return fit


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
        arrays = {str(name): item.to_numpy() for name, item in tree[GROUP].data_vars.items()}
        fit = decode(json.loads(arrays["json"].tobytes()), arrays, _rebuild)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{file.name} is damaged: its description cannot be read ({error}). Get a whole copy."
        ) from error
    # Format 1 has subjects in each model's own order, so its `idata` is made again from the draws.
    if isinstance(fit, Posterior) and version > 1:
        fit.__dict__["idata"] = tree.drop_nodes(GROUP)
    return fit
