"""Time per gradient and peak memory as distinct rows grow: python -m benchmarks.scaling MODEL mle|posterior"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import count, pairwise
from typing import Any
from unittest import mock

import numpy as np

from bayeshiv.mle.surface import Surface
from bayeshiv.notes import quietly
from bayeshiv.numerics.threads import one_blas_thread

from . import examples
from .measure import best_seconds, peak_gigabytes, profiled, python
from .results import Figure, duration

#: Competing mortality runs on the staged model's kernel, and back-calculation has periods in place of rows.
_STUDIES: dict[str, Callable[[int], Any]] = {
    "PoissonPlane": examples.distinct_cases,
    "DoublyCensored": examples.distinct_windows,
    "StagedMarkov": examples.distinct_visits,
}
_SIZES = {"mle": (1000, 10_000, 100_000, 1_000_000), "posterior": (1000, 10_000, 100_000)}
_REPEATS, _MOST_STEP = 3, 12


class _Reached(Exception):
    """Stops `sample` when it hands its model to the sampler."""


def _mle_gradient(model: Any) -> Callable[[], object]:
    surface = Surface(model.study.strata[None])
    if not surface.value_and_gradient(surface.start)[1].any():
        raise RuntimeError("The likelihood has no gradient at its start.")
    calls = count(1)  # a surface remembers its latest points
    return lambda: surface.value_and_gradient(surface.start + 1e-9 * next(calls))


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
    seconds, small = [], None
    for rows in _SIZES[kind]:
        model = _STUDIES[name](rows)
        gradient = (_mle_gradient if kind == "mle" else posterior_gradient)(model)
        with one_blas_thread():  # as in a search, and in NUTS
            seconds.append(best_seconds(gradient, max(1, 100_000 // rows), _REPEATS))
        if kind == "posterior" and small is None:
            small = model.sample(draws=100, tune=100, chains=1, seed=1, progress=False)
    with profiled() as spent:
        if small is None:
            fit = model.mle()
            fit.wald()
        else:
            # What follows sampling depends on how many draws there are, and not on where they lie.
            fit = type(small)(model, small._results | {"strata": {None: _tiled(small._results["strata"][None])}})
            fit.summary(), fit.curve("cdf"), fit.idata
    notes = [note.kind for note in fit.notes]
    return {"seconds": seconds, "gigabytes": peak_gigabytes(), "profile": dict(spent), "notes": notes}


def _tiled(run: dict[str, Any]) -> dict[str, Any]:
    """One chain of 100 draws, repeated to the default four of 1,000."""
    return {
        name: _tiled(item) if isinstance(item, dict) else np.tile(item, (4, 10, 1)[: np.ndim(item)])
        for name, item in run.items()
    }


def _figures(kind: str, title: str, memory: str) -> list[Figure]:
    figures, sizes = [], _SIZES[kind]
    for name in _STUDIES:
        found = json.loads(python("-m", "benchmarks.scaling", name, kind))
        seconds, whole = found["seconds"], {}
        step = max(later / earlier for earlier, later in pairwise(seconds))
        each = (
            f"One gradient: {', '.join(f'{duration(a)} at {b:,}' for a, b in zip(seconds, sizes, strict=True))} rows."
        )
        if kind == "mle":
            regular = not {"not_converged", "not_identified"} & set(found["notes"])
            whole = {"agrees": regular, "check": "it reaches a clear peak", "profile": found["profile"]}
        ours = duration(sum(found["profile"].values())) if whole else ""
        figures += [
            Figure(f"Peak memory, {memory}", ours, "", found["gigabytes"], "≤", 2, "GB", name, **whole),
            Figure(f"10 × the rows, {title} gradient", "", "", step, "≤", _MOST_STEP, model=name, remark=each),
        ]
    return figures


def mle() -> list[Figure]:
    return _figures("mle", "MLE", "a whole MLE of 1,000,000 rows")


def posterior() -> list[Figure]:
    return _figures("posterior", "posterior", "a posterior of 100,000 rows, less the sampling")


if __name__ == "__main__":
    with quietly():
        print(json.dumps(_measure(*sys.argv[1:])))
