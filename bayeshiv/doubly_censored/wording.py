"""The model in words."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import listing, plural
from .records import Records, is_column

if TYPE_CHECKING:
    from .model import DoublyCensored


def _counts(rows: Records) -> dict[str, int]:
    exact = rows.event_left == rows.event_right
    masks = {
        "subjects": rows.weight > 0,
        "exact events": exact,
        "interval-censored": ~exact & rows.has_event & np.isfinite(rows.event_left),
        "left-censored": rows.has_event & ~np.isfinite(rows.event_left),
        "right-censored": ~rows.has_event & rows.has_origin,
        "origin never seen": ~rows.has_origin,
    }
    return {name: int(rows.weight[mask].sum()) for name, mask in masks.items()}


def _sampling(model: DoublyCensored) -> str:
    limits = {"after": model._arguments["entry"], "by": model._arguments["observed_until"]}
    shown = {word: f"the time in {value!r}" if is_column(value) else value for word, value in limits.items()}
    return " and ".join(f"{word} {value}" for word, value in shown.items() if value is not None)


def describe(model: DoublyCensored) -> dict[str, str]:
    (_, subjects), *kinds = _counts(model._records).items()
    covariates, windows = model._covariates, model._windows
    lines = {
        "Data": f"{plural(subjects, 'subject')}: {listing(f'{count:,} {name}' for name, count in kinds if count)}",
        "Origin": model._origins.describe(model._clock),
        "Delay": model._family.name,
        "Likelihood": "the probability of the event's window (a density if exact), with the origin integrated out",
    }
    if sampling := _sampling(model):
        lines["Truncation"] = f"each subject is in the table only because its event came {sampling}"
    if covariates:
        lines["Covariates"] = (
            f"{listing(covariates.terms)}, on {model._family.acts_on}; baseline {covariates.describe()}"
        )
    if model._by:
        lines["Strata"] = f"{model._by}: {listing(windows)}"
    return lines


def methods(model: DoublyCensored) -> str:
    covariates = model._covariates
    text = (
        "The delay from origin to event was analysed as doubly censored data (Polakow, Dunne and Whitworth). It was "
        f"given a {model._family.name.replace('_', ' ')} distribution, independent of the time of the origin, and "
        "visits were taken to say nothing else about either time. Each origin was "
        f"{model._origins.describe(model._clock)}, and was integrated out of the likelihood."
    )
    if sampling := _sampling(model):
        text += f" The likelihood is conditional on the event coming {sampling}."
    if covariates:
        text += (
            f" The covariates {listing(covariates.columns)} multiply the {model._family.acts_on}; curves are for "
            f"{covariates.describe()}."
        )
    return text + (f" Each level of {model._by} was fitted separately." if model._by else "")


def data_summary(model: DoublyCensored) -> pd.DataFrame:
    rows = {}
    for level, likelihood in model._windows.items():
        seen = likelihood.records[likelihood.records.has_origin]
        width = np.average(seen.origin_right - seen.origin_left, weights=seen.weight)
        times = {"mean origin window": width, "longest observed delay": likelihood.longest}
        times = {f"{name} ({model._clock.units})": value for name, value in times.items()}
        rows["all" if level is None else level] = _counts(likelihood.records) | times
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(model._by)
    return table.loc[:, table.any()]
