"""Time per gradient and peak memory as distinct rows grow: python -m benchmarks.scaling MODEL mle|posterior"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any
from unittest import mock

import numpy as np

from bayeshiv.inference.surface import Surface
from bayeshiv.notes import quietly

from . import examples
from .measure import best_seconds, peak_gigabytes, profiled, python
from .results import Figure, duration, shown

#: Competing mortality runs on the staged model's kernel, and back-calculation has periods in place of rows.
_STUDIES: dict[str, Callable[[int], Any]] = {
    "PoissonPlane": examples.distinct_cases,
    "DoublyCensored": examples.distinct_windows,
    "StagedMarkov": examples.distinct_visits,
}
_SIZES = {"mle": (1000, 10_000, 100_000, 1_000_000), "posterior": (1000, 10_000, 100_000)}


class _Reached(Exception):
    """Stops `sample` when it hands its model to the sampler."""


def _mle_gradient(model: Any) -> Callable[[], object]:
    surface = Surface(model._strata[None])
    if not surface.value_and_gradient(surface.start)[1].any():
        raise RuntimeError("The likelihood has no gradient at its start.")
    return lambda: surface.value_and_gradient(surface.start)


def _posterior_gradient(model: Any) -> Callable[[], object]:
    """The very C function that `sample` gives to NUTS, at the centre of the chains' starts."""
    with mock.patch("nutpie.sample", side_effect=_Reached) as sampler, suppress(_Reached):
        model.sample(seed=1, progress=False)
    compiled = sampler.call_args.args[0]
    function, size = compiled.compiled_logp_func.ctypes, compiled.n_dim
    pointers = [np.ctypeslib.as_ctypes(np.zeros(length)) for length in (size, size, 1)]

    def gradient() -> None:
        if function(size, *pointers, compiled.user_data.ctypes.data):
            raise RuntimeError("The log density is not finite.")

    return gradient


def _measure(name: str, kind: str) -> dict[str, Any]:
    seconds, small = [], None
    for rows in _SIZES[kind]:
        with profiled() as spent:
            model = _STUDIES[name](rows)
            gradient = (_mle_gradient if kind == "mle" else _posterior_gradient)(model)
        seconds.append(best_seconds(gradient, number=max(1, 20_000 // rows), repeat=2 if rows > 100_000 else 7))
        if kind == "posterior" and small is None:
            small = model.sample(draws=100, tune=100, chains=1, seed=1, progress=False)
    if small is not None:
        # What follows sampling depends on how many draws there are, and not on where they lie.
        fit = type(small)(model, small._results | {"strata": {None: _tiled(small._results["strata"][None])}})
        fit.summary(), fit.curve("cdf"), fit.idata
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "setup": sum(spent.values())}


def _tiled(run: dict[str, Any]) -> dict[str, Any]:
    """One chain of 100 draws, repeated to the default four of 1,000."""
    return {
        name: _tiled(item) if isinstance(item, dict) else np.tile(item, (4, 10, 1)[: item.ndim])
        for name, item in run.items()
    }


def _figures(kind: str, title: str) -> list[Figure]:
    figures, sizes = [], _SIZES[kind]
    for name in _STUDIES:
        found = json.loads(python("-m", "benchmarks.scaling", name, kind))
        seconds = found["seconds"]
        steps = [later / earlier for earlier, later in pairwise(seconds)]
        detail = (
            f"One gradient: {', '.join(f'{duration(a)} at {b:,}' for a, b in zip(seconds, sizes, strict=True))} rows; "
            f"steps of {', '.join(map(shown, steps))} ×. At the largest size, simulating and reading the table and "
            f"preparing the gradient take {duration(found['setup'])}."
        )
        ours, rows = f"{duration(seconds[-1])} at {sizes[-1]:,} rows", f"{sizes[-1]:,} rows"
        figures += [
            Figure(f"10 × the rows, {title} gradient: `{name}`", ours, "", max(steps), "≤", 12, detail=detail),
            Figure(f"Peak memory, {title}: `{name}`", rows, "", found["gigabytes"], "≤", 2, unit="GB"),
        ]
    return figures


def mle() -> list[Figure]:
    return _figures("mle", "MLE")


def posterior() -> list[Figure]:
    return _figures("posterior", "posterior")


if __name__ == "__main__":
    with quietly():
        print(json.dumps(_measure(*sys.argv[1:])))
