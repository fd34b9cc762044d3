"""The files that a spec's arguments name."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayeshiv.results.loading import load


def with_files(value: object, folder: Path) -> Any:
    """Open each saved `fit`, and place each cohort's `data` relative to the spec."""
    if not isinstance(value, Mapping):
        return value
    found = {key: with_files(item, folder) for key, item in value.items()}
    if isinstance(found.get("fit"), str):
        found["fit"] = load(folder / found["fit"])
    if isinstance(found.get("data"), str):
        found["data"] = folder / found["data"]
    return found
