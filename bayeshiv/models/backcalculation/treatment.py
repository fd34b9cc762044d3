"""The `treatment` argument: who starts which treatment when, and how long they then stay free of disease."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshiv.arguments import number
from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.files import Table
from bayeshiv.units import Clock

from .cohort import Regression, fit_times, fit_uptake
from .mappings import by_stage, keyed
from .numerics.gumbel import pathway_cdf


@dataclass(frozen=True, eq=False)
class TreatedClass:
    """One treatment.

    Attributes
    ----------
    times, shares
        The share on it, shape (times, stages): 0 before the first time, linear between, and level after the last.
    pathways
        Each one's share of those who start, and its Gumbel locations, shape (legs, stages).
    """

    times: np.ndarray
    shares: np.ndarray
    pathways: tuple[tuple[float, np.ndarray], ...]
    scale: float

    def uptake(self, at: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(at, self.times, column, left=0.0) for column in self.shares.T], axis=-1)

    def cdf(self, lags: np.ndarray, exact: bool) -> np.ndarray:
        """From the start of treatment to diagnosis, shape (stages, lags)."""
        parts = [
            [share * pathway_cdf(lags, legs, self.scale, exact) for legs in locations.T]
            for share, locations in self.pathways
        ]
        return np.sum(parts, axis=0)


@dataclass(frozen=True, eq=False)
class Treatment:
    """`argument` is the user's mapping with cohorts as cleaned tables, so that a saved fit needs no other file."""

    classes: dict[str, TreatedClass]
    exact: bool
    kappa: float | None
    survival: Any
    regressions: dict[str, Regression]
    argument: dict[str, Any]

    @property
    def begins(self) -> float:
        return min(float(item.times[0]) for item in self.classes.values())

    @property
    def knots(self) -> np.ndarray:
        return np.unique(np.concatenate([item.times for item in self.classes.values()]))

    def uptake(self, at: np.ndarray) -> np.ndarray:
        """Shape (times, classes, stages)."""
        return np.stack([item.uptake(at) for item in self.classes.values()], axis=1)

    def table(self, clock: Clock) -> pd.DataFrame:
        """Every number that the era rests on."""
        rows: list[tuple[Any, ...]] = []
        for name, item in self.classes.items():
            shown = [0, -1] if f"{name} uptake" in self.regressions else range(len(item.times))
            for at in shown:
                rows += _stage_rows(name, f"share at {clock.text(item.times[at])}", item.shares[at])
            for place, (share, locations) in enumerate(item.pathways, start=1):
                rows.append((name, f"share on pathway {place}", share, np.nan))
                for leg, values in enumerate(locations, start=1):
                    rows += _stage_rows(name, f"location, pathway {place}, leg {leg}", values)
            rows.append((name, "scale", item.scale, np.nan))
        for name, regression in self.regressions.items():
            rows += [(f"{name} regression", *row) for row in regression.estimates.itertuples()]
        return pd.DataFrame(rows, columns=["part", "term", "value", "se"])

    def text(self, clock: Clock) -> str:
        classes = [f"{name} from {clock.text(item.times[0])}" for name, item in self.classes.items()]
        how = "by CD4 stage" if self.kappa is None else f"by down-weighting with κ = {self.kappa:g}"
        return f"{listing(classes)}, with Gumbel times on treatment, mixed in {how}"


def _stage_rows(part: str, term: str, values: np.ndarray) -> list[tuple[Any, ...]]:
    if np.ptp(values) == 0:
        return [(part, term, values[0], np.nan)]
    return [(part, f"{term}, stage {stage}", value, np.nan) for stage, value in enumerate(values, start=1)]


def read_treatment(given: object, stages: int | None, table: Table) -> Treatment:
    """`stages` is the incubation's number of them, or None if it has none."""
    given = keyed("treatment", given, ["classes"], ["times", "convolution", "kappa", "survival"])
    kappa = None if given["kappa"] is None else number("treatment.kappa", given["kappa"], least=0)
    if stages is None and kappa is None:
        raise DataError(
            'This incubation has no CD4 stages, so `treatment` needs `kappa` (0 for none). Or use incubation="cd4".'
        )
    count = stages if stages and kappa is None else 1
    if not isinstance(given["classes"], Mapping) or not given["classes"]:
        raise DataError("`treatment.classes` must map the name of each treatment to its uptake and times.")
    regressions, classes, cleaned = {}, {}, {}
    legs: dict[str, np.ndarray] = {}
    scale = None
    if given["times"] is not None:
        legs, scale, regressions["times"] = fit_times("treatment.times", given["times"], count, table.clock)
        given["times"] = regressions["times"].arguments
    for label, item in given["classes"].items():
        name = f"treatment.classes.{label}"
        own = cleaned[label] = keyed(name, item, ["uptake"], ["location", "pathways", "scale"])
        if isinstance(own["uptake"], Mapping) and "data" in own["uptake"]:
            times, shares, regression = fit_uptake(f"{name}.uptake", own["uptake"], count, table.clock)
            regressions[f"{label} uptake"], own["uptake"] = regression, regression.arguments
        else:
            times, shares = _read_uptake(f"{name}.uptake", own["uptake"], count, table)
            pairs = own["uptake"].items() if isinstance(own["uptake"], Mapping) else own["uptake"]
            own["uptake"] = [[table.moment_text(name, time), share] for time, share in pairs]
        own_scale = number(f"{name}.scale", scale if own["scale"] is None else own["scale"], above=0)
        classes[str(label)] = TreatedClass(times, shares, _read_pathways(name, own, count, legs), own_scale)
    exact = one_of("convolution", given["convolution"] or "exact", ["exact", "moments"]) == "exact"
    treatment = Treatment(classes, exact, kappa, given["survival"], regressions, given | {"classes": cleaned})
    totals = treatment.uptake(treatment.knots).sum(axis=1).max(axis=1)
    if totals.max() > 1 + 1e-9:
        when = table.clock.text(treatment.knots[np.argmax(totals)])
        raise DataError(f"The shares on treatment add up to {totals.max():.3g} at {when}. They cannot exceed 1.")
    return treatment


def _read_uptake(name: str, given: object, stages: int, table: Table) -> tuple[np.ndarray, np.ndarray]:
    pairs = list(given.items()) if isinstance(given, Mapping) else given
    sequence = list | tuple | np.ndarray
    if not (isinstance(pairs, sequence) and len(pairs) and all(isinstance(p, sequence) and len(p) == 2 for p in pairs)):
        raise DataError(f"`{name}` must be pairs of a time and a share, such as [[1996, 0.11], [1999, 0.45]].")
    times = np.array([table.moment(f"time in {name}", time, end=False) for time, _ in pairs])
    shares = np.array([by_stage(name, share, stages) for _, share in pairs])
    if np.any(np.diff(times) <= 0):
        raise DataError(f"The times in `{name}` must rise.")
    if np.any((shares < 0) | (shares > 1)):
        raise DataError(f"The shares in `{name}` must lie between 0 and 1. Give 0.45 for 45%.")
    return times, shares


def _read_pathways(
    name: str, own: dict[str, Any], stages: int, fitted: dict[str, np.ndarray]
) -> tuple[tuple[float, np.ndarray], ...]:
    def location(leg: object) -> np.ndarray:
        if isinstance(leg, str):
            return fitted[one_of(f"leg of `treatment.times` in `{name}`:", leg, list(fitted))]
        return by_stage(f"{name}.location", leg, stages)

    if (own["location"] is None) == (own["pathways"] is None):
        raise DataError(f"`{name}` needs either `location`, for one Gumbel time, or `pathways`.")
    given = [{"legs": [own["location"]]}] if own["pathways"] is None else own["pathways"]
    if not isinstance(given, list | tuple) or not given:
        raise DataError(f"`{name}.pathways` must be a list of mappings with the keys legs and share.")
    pathways = []
    for item in (keyed(f"{name}.pathways", item, ["legs"], ["share"]) for item in given):
        if not isinstance(item["legs"], list | tuple) or not item["legs"]:
            raise DataError(f"`legs` in `{name}.pathways` must be a list with a location for each leg.")
        share = 1.0 if item["share"] is None else number(f"share in {name}.pathways", item["share"], least=0)
        pathways.append((share, np.array([location(leg) for leg in item["legs"]])))
    if (total := sum(share for share, _ in pathways)) > 1 + 1e-9:
        raise DataError(f"The shares of `{name}.pathways` add up to {total:.3g}. They cannot exceed 1.")
    return tuple(pathways)
