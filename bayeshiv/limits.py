"""Size limits, checked before anything is allocated. docs/input-files.md lists them."""

from __future__ import annotations

from .errors import DataError

LIMITS = {
    "rows": 20_000_000,
    "bytes in a data file": 2_000_000_000,
    "bytes in a spec": 1_000_000,
    "strata": 200,
    "covariate terms": 200,
    "states": 50,
    "periods": 5_000,
    "grid points": 20_000,
    "grid cells": 50_000_000,
    "chains": 64,
    "stored values": 250_000_000,
    "replicates": 1_000_000,
    "simulated rows": 20_000_000,
}


def within_limit(what: str, size: float, remedy: str) -> None:
    """Refuse a size past its limit. `remedy` names the argument to change."""
    if not size <= LIMITS[what]:
        shown = f"{size:,.0f}" if size < 1e15 else f"{size:.2g}"
        raise DataError(f"This needs {shown} {what}, and the limit is {LIMITS[what]:,}. {remedy}")
