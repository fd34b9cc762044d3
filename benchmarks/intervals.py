"""What the MLE's intervals cost: beside the posterior, on awkward studies, and as periods grow."""

from __future__ import annotations

from typing import Any

import numpy as np

import bayeshiv as bh
from validation.designs import DESIGNS

from . import examples
from .measure import best_seconds, processor_seconds, profile_of, profiled
from .results import Figure, duration

_STUDIES = 200


def _summary_and_band(fit: Any) -> None:
    fit.summary()
    fit.curve("cdf" if "cdf" in fit.curve_names else fit.curve_names[0])


def _beside_posterior(name: str) -> Figure:
    build, table, _ = examples.EXAMPLES[name]
    data = table()
    build(data).sample(draws=100, tune=50, chains=1, seed=0, progress=False)
    _summary_and_band(build(data).mle())
    with profiled(0.005) as spent:
        _summary_and_band(build(data).mle())
    ours = sum(spent.values())
    theirs = best_seconds(lambda: _summary_and_band(build(data).sample(seed=1, progress=False)), repeat=1)
    work, sides = "`mle().summary()` and one band", (duration(ours), f"the posterior's {duration(theirs)}")
    return Figure(work, *sides, ours / theirs, "≤", 1, model=name, profile=dict(spent))


def beside_posterior() -> list[Figure]:
    return list(map(_beside_posterior, examples.EXAMPLES))


def _slowest(name: str) -> Figure:
    template, seconds, refused = DESIGNS[name].model(), {}, 0
    tables = [template.simulate(DESIGNS[name].truth, seed=seed) for seed in range(_STUDIES)]

    def fitted(seed: int) -> None:
        template.remade(tables[seed]).mle().summary()

    for seed in range(_STUDIES):
        began = processor_seconds()
        try:
            fitted(seed)
            seconds[seed] = processor_seconds() - began
        except bh.DataError:
            refused += 1
    # The first study also loads code, and any may be disturbed.
    for seed in sorted(seconds, key=seconds.__getitem__)[-3:]:
        seconds[seed] = min(seconds[seed], best_seconds(lambda seed=seed: fitted(seed), repeat=1))
    worst, median = max(seconds, key=seconds.__getitem__), float(np.median(list(seconds.values())))
    return Figure(
        f"The slowest of {_STUDIES} simulated studies",
        duration(seconds[worst]),
        f"their median {duration(median)}",
        seconds[worst] / median,
        "≤",
        10,
        model=name,
        detail=f"The slowest has seed {worst}. Tables that the model refused: {refused}.",
        profile=profile_of(lambda: fitted(worst), seconds[worst]),
    )


def slowest() -> list[Figure]:
    return list(map(_slowest, DESIGNS))


def periods() -> list[Figure]:
    short, long = (examples.monthly_counts(count) for count in (40, 400))
    theirs = best_seconds(lambda: examples.counts_model(short).mle(), repeat=3)
    with profiled() as spent:
        examples.counts_model(long).mle()
    ours, work = sum(spent.values()), "Back-calculation `mle()`, 400 simulated months"
    return [Figure(work, duration(ours), f"40 months {duration(theirs)}", ours / theirs, "≤", 30, profile=dict(spent))]
