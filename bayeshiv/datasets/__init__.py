"""The papers' data sets and simulated ones, ready to analyse. data/README.md credits their sources."""

from __future__ import annotations

from importlib import import_module

import pandas as pd

from bayeshiv.errors import one_of

__all__ = ["load", "names"]

_NAMES = ("transfusion", "masaka", "hiv_stages", "dutch_aids", "cd4_surveillance", "simulated_outbreak")


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_NAMES)


def load(name: str) -> pd.DataFrame:
    """A data set. Its `attrs` give its `source`, its time `unit` and whether it is `simulated`.

    Examples
    --------
    >>> len(load("transfusion"))
    295
    """
    return import_module(f"{__name__}._{one_of('data set', name, _NAMES)}").build()
