"""A whole analysis in a new process: python -m benchmarks.first_result MODEL FILE.csv, or `normal` for plain PyMC."""

from __future__ import annotations

import json
import sys

from .measure import processor_seconds, profiled


def _normal() -> list[float]:
    import arviz as az
    import numpy as np
    import pymc as pm

    with pm.Model():
        mean, spread = pm.Normal("mean", 0, 10), pm.HalfNormal("spread", 10)
        pm.Normal("seen", mean, spread, observed=np.random.default_rng(1).normal(size=100))
        trace = pm.sample(chains=4, random_seed=1, progressbar=False)
    return [float(value) for value in az.summary(trace)["mean"]]


def _ours(name: str, file: str) -> list[float]:
    from .examples import EXAMPLES

    return EXAMPLES[name][0](file).sample(seed=1, progress=False).summary()["estimate"].tolist()


if __name__ == "__main__":
    with profiled() as spent:
        estimates = _normal() if sys.argv[1] == "normal" else _ours(*sys.argv[1:])
    print(json.dumps({"seconds": processor_seconds(), "profile": spent, "estimates": estimates}))
