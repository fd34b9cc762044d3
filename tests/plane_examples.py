"""Poisson-plane studies that several test files use."""

import numpy as np
import pandas as pd

import bayeshiv as bh


def transfusion(group=None, **arguments):
    cases = bh.datasets.load("transfusion")
    design = {"origin": "infection", "delay": "induction", "observed_until": 8.5, "origins_until": 7.5}
    if group is None:
        return bh.PoissonPlane(cases, **(design | {"by": "age_group"} | arguments))
    return bh.PoissonPlane(cases[cases["age_group"] == group], **(design | arguments))


def simulated_cases(total=3000, growth=0.2, shape=2.0, scale=3.0, end=10.0, seed=0):
    """Simulated from first principles, with none of the package's code: all origins, seen or not."""
    rng = np.random.default_rng(seed)
    count = rng.poisson(total)
    origin = np.log1p(rng.random(count) * np.expm1(growth * end)) / growth
    delay = scale * rng.weibull(shape, count)
    return pd.DataFrame({"origin": origin, "delay": delay, "event": origin + delay})


def plane(cases, **arguments):
    seen = cases[cases[arguments.get("report", "event")] <= 10]
    second = {} if "event" in arguments else {"delay": "delay"}
    return bh.PoissonPlane(seen, **({"origin": "origin", "observed_until": 10} | second | arguments))


def assert_recovered(fit, truth, prob=0.999):
    summary = fit.summary(prob)
    for name, value in truth.items():
        lower, upper = summary.loc[name, ["lower", "upper"]]
        assert lower < value < upper, name
        assert upper - lower < 1.5 * abs(value), f"{name} is too uncertain for the check to mean much"
