"""Refit a model on past dates, and score its predictions against what was later counted."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from bayeshiv.arguments import flag, whole_number
from bayeshiv.catalog import REPLAYS
from bayeshiv.errors import DataError, listing, one_of
from bayeshiv.models.base import Model
from bayeshiv.notes import announce
from bayeshiv.parallel import Checkpoint, run_replicates
from bayeshiv.results.backtest import Backtest
from bayeshiv.results.fit import Fit

_DATES = 20


def _replay(model: object) -> ModuleType:
    name = model.study.name if isinstance(model, Model) else type(model).__name__
    if name not in REPLAYS:
        raise DataError(f"backtest is for the models {listing(REPLAYS)}, and not a {name}.")
    return import_module(f"bayeshiv.models.{REPLAYS[name]}.replay")


def _one_date(
    model: Model,
    times: np.ndarray,
    sampling: Mapping[str, Any] | None,
    horizons: Sequence[int] | None,
    width: int,
    seed: int,
    place: int,
) -> dict[str, Any]:
    def fitted(then: Model) -> Fit:
        if sampling is None:
            return then.mle()
        own = np.random.SeedSequence([seed, int(times[place].view(np.uint64))])  # the other dates do not matter
        return then.sample(seed=int(own.generate_state(1)[0]), progress=False, **sampling)

    return _replay(model).replayed(model, times[place], fitted, horizons, width)


def backtest(
    model: Model,
    at: object = None,
    seed: int | None = None,
    *,
    estimator: str | None = None,
    horizons: Iterable[int] | None = None,
    width: int = 1,
    draws: int | None = None,
    chains: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Backtest:
    """Refit on each date of `at` with only what was known then, and score the predictions beside a simple method's.

    Parameters
    ----------
    model
        A `Nowcast`, which is set beside the chain ladder. Or a `BackCalculation` or `CD4BackCalculation`, whose
        forecasts of diagnoses are set beside the last count carried forward.
    at
        For a nowcast, the dates that serve as `now`. For a back-calculation, a time in the first period to forecast.
        By default, up to 20 of the latest whose outcome the table holds.
    estimator
        "mle", which is quick, or "posterior". The default is "mle", unless the model has `pool` or `priors`.
    horizons
        For a nowcast, how many periods back from the date; by default all that are incomplete. For a
        back-calculation, how many periods ahead; by default 1, 2 and 3.
    width
        A nowcast is scored on sums over this many periods.
    seed, draws, chains
        For the posterior.
    executor
        Runs the dates side by side, with the same results. By default a long run uses the local cores.

    Examples
    --------
    >>> import bayeshiv as bh
    >>> cases = bh.datasets.load("simulated_outbreak")
    >>> model = bh.Nowcast(cases, origin="onset", event="reported", weight="cases", max_delay=21)
    >>> backtest(model, at=["2024-04-01", "2024-04-10"], horizons=[0, 1]).summary()["predictions"].tolist()
    [2, 2, 2, 2]
    """
    default_dates, study = _replay(model).past_dates, model.study
    estimator = estimator or ("posterior" if study.pool is not None or study.priors else "mle")
    sampling = {name: value for name, value in {"draws": draws, "chains": chains}.items() if value is not None}
    if one_of("estimator", estimator, ["mle", "posterior"]) == "mle" and sampling:
        raise DataError('`draws` and `chains` are for estimator="posterior". Give that, or leave them out.')
    if horizons is not None:
        if not isinstance(horizons, Iterable) or not (horizons := list(horizons)):
            raise DataError("`horizons` must list one or more whole numbers, such as range(7).")
        horizons = sorted({whole_number("horizons", item) for item in horizons})
    width = whole_number("width", width, least=1)
    times = default_dates(study, _DATES, width) if at is None else np.unique(study.times(at, calendar=True))
    if not len(times):
        raise DataError("The series is too short for a backtest: no period with enough behind it has a final count.")
    shared = (model, times, None if estimator == "mle" else sampling, horizons, width)
    label = "Backtest" if flag("progress", progress) else None
    parts = run_replicates(_one_date, shared, len(times), Checkpoint(None, "backtest", seed), executor, label)
    result = Backtest.of(parts, study.simulated)
    announce(result.notes)
    return result
