"""Time per gradient and peak memory as distinct rows grow: python -m benchmarks.scaling MODEL mle|posterior"""

from __future__ import annotations

import json
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any
from unittest import mock

import numpy as np

from bayeshiv.mle.surface import Surface
from bayeshiv.notes import quietly

from . import examples
from .measure import best_seconds, peak_gigabytes, profiled, python
from .results import Figure, duration, shown, table

#: Competing mortality runs on the staged model's kernel, and back-calculation has periods in place of rows.
_STUDIES: dict[str, Callable[[int], Any]] = {
    "PoissonPlane": examples.distinct_cases,
    "DoublyCensored": examples.distinct_windows,
    "StagedMarkov": examples.distinct_visits,
}
_SIZES = {"mle": (1000, 10_000, 100_000, 1_000_000), "posterior": (1000, 10_000, 100_000)}
_REPEATS, _MOST_STEP = 5, 12


class _Reached(Exception):
    """Stops `sample` when it hands its model to the sampler."""


def _mle_gradient(model: Any) -> Callable[[], object]:
    surface = Surface(model.study.strata[None])
    if not surface.value_and_gradient(surface.start)[1].any():
        raise RuntimeError("The likelihood has no gradient at its start.")
    return lambda: surface.value_and_gradient(surface.start)


def posterior_gradient(model: Any) -> Callable[[], object]:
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
    seconds, usage, small = [], [], None
    for rows in _SIZES[kind]:
        with profiled() as spent:
            model = _STUDIES[name](rows)
            gradient = (_mle_gradient if kind == "mle" else posterior_gradient)(model)
        number, before = max(1, 200_000 // rows), resource.getrusage(resource.RUSAGE_SELF)
        seconds.append(best_seconds(gradient, number, _REPEATS))
        after = resource.getrusage(resource.RUSAGE_SELF)
        user, system = after.ru_utime - before.ru_utime, after.ru_stime - before.ru_stime
        faults = (after.ru_minflt - before.ru_minflt) / (number * _REPEATS)
        usage.append({"system": system / (user + system), "faults": faults})
        if kind == "posterior" and small is None:
            small = model.sample(draws=100, tune=100, chains=1, seed=1, progress=False)
    if small is not None:
        # What follows sampling depends on how many draws there are, and not on where they lie.
        fit = type(small)(model, small._results | {"strata": {None: _tiled(small._results["strata"][None])}})
        fit.summary(), fit.curve("cdf"), fit.idata
    return {"seconds": seconds, "usage": usage, "gigabytes": peak_gigabytes(), "setup": sum(spent.values())}


def _tiled(run: dict[str, Any]) -> dict[str, Any]:
    """One chain of 100 draws, repeated to the default four of 1,000."""
    return {
        name: _tiled(item) if isinstance(item, dict) else np.tile(item, (4, 10, 1)[: np.ndim(item)])
        for name, item in run.items()
    }


def _usage_table(sizes: tuple[int, ...], seconds: list[float], usage: list[dict[str, float]]) -> str:
    """Page faults and system time show the cost of large temporary arrays, which are mapped afresh on each call."""
    rows = [
        [f"{size:,}", shown(1e9 * spent / size), f"{used['system']:.0%}", f"{used['faults']:,.0f}"]
        for size, spent, used in zip(sizes, seconds, usage, strict=True)
    ]
    return table(["Rows", "Nanoseconds a row", "Share in the operating system", "Page faults a gradient"], rows)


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
        if max(steps) > _MOST_STEP:
            detail += "\n\n" + _usage_table(sizes, seconds, found["usage"])
        ours, rows = f"{duration(seconds[-1])} at {sizes[-1]:,} rows", f"{sizes[-1]:,} rows"
        figures += [
            Figure(f"10 × the rows, {title} gradient: `{name}`", ours, "", max(steps), "≤", _MOST_STEP, detail=detail),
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
