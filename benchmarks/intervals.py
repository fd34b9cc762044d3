"""What the MLE's intervals cost: beside the posterior, on awkward studies, and as periods grow."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import bayeshiv as bh
from validation.designs import DESIGNS

from . import examples
from .measure import best_seconds, in_turn, processor_seconds, profile_of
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
    fits = (
        lambda: _summary_and_band(build(data).mle()),
        lambda: _summary_and_band(build(data).sample(seed=1, progress=False)),
    )
    ours, theirs = in_turn(*(partial(best_seconds, fit, repeat=1) for fit in fits))
    work, sides = "`mle().summary()` and one band", (duration(ours), f"the posterior's {duration(theirs)}")
    return Figure(work, *sides, ours / theirs, "≤", 1, model=name, profile=profile_of(fits[0], ours))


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
    fits = (lambda: examples.counts_model(long).mle(), lambda: examples.counts_model(short).mle())
    ours, theirs = in_turn(*(partial(best_seconds, fit, repeat=2) for fit in fits))
    work, spent = "Back-calculation `mle()`, 400 simulated months", profile_of(fits[0], ours)
    return [Figure(work, duration(ours), f"40 months {duration(theirs)}", ours / theirs, "≤", 30, profile=spent)]
