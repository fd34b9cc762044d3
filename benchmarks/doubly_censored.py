"""Time and memory of `DoublyCensored`. Run with ``python -m benchmarks.doubly_censored [scaling|mle|posterior]``."""

from __future__ import annotations

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import bayeshiv as bh
from bayeshiv.inference.surface import Surface

HAEMOPHILIA = Path(__file__).resolve().parents[2] / "shared" / "data" / "public" / "haemophilia.csv"


def simulated_model(rows: int) -> bh.DoublyCensored:
    """The worst case: times on no lattice, so no two rows share any work."""
    rng = np.random.default_rng(1)
    first, width, gap = rng.uniform(0, 5, rows), rng.uniform(0.2, 2, rows), rng.uniform(0.2, 1, rows)
    event = first + width * rng.random(rows) + 8 * rng.weibull(2, rows)
    left, end = event - gap * rng.random(rows), rng.uniform(12, 15, rows)
    table = pd.DataFrame({"a": first, "b": first + width, "l": np.minimum(left, end)})
    table["r"] = np.where(left < end, left + gap, np.nan)
    return bh.DoublyCensored(table, ("a", "b"), ("l", "r"), family="weibull")


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _one_size(rows: int) -> dict[str, float]:
    began = time.process_time()
    surface = Surface(simulated_model(rows)._windows[None])
    built, point = time.process_time(), surface.point({"shape": np.array([2.0]), "scale": np.array([8.0])})
    repeats = max(1, 30_000 // rows)
    for _ in range(repeats):
        surface.value_and_gradient(point)
    gradient = (time.process_time() - built) / repeats
    return {"rows": rows, "build (s)": built - began, "gradient (s)": gradient, "peak (MB)": _peak_megabytes()}


def scaling(sizes: tuple[int, ...] = (1000, 10_000, 100_000, 1_000_000)) -> pd.DataFrame:
    """CPU time for one gradient of the MLE, and peak memory, each size in a new process."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        return pd.DataFrame(pool.map(_one_size, sizes))


def mle(rows: int = 100_000) -> pd.Series:
    """CPU time for a whole fit, and then for its profile intervals."""
    model, began = simulated_model(rows), time.process_time()
    fit, fitted = model.mle(), time.process_time()
    estimate = fit.summary()["estimate"]
    times = {"fit (s)": fitted - began, "summary (s)": time.process_time() - fitted, "peak (MB)": _peak_megabytes()}
    return pd.Series({"rows": rows, **times, "shape": estimate["shape"], "scale": estimate["scale"]})


def posterior() -> pd.DataFrame:
    """Effective draws for each CPU second of a whole call of `sample` on the haemophilia data, once compiled."""
    if not HAEMOPHILIA.is_file():
        raise SystemExit(f"This benchmark needs {HAEMOPHILIA}.")
    table = (pd.read_csv(HAEMOPHILIA)[["L.Y", "R.Y", "L.Z", "R.Z"]].dropna(subset="R.Y") - [1, 0, 1, 0]) / 2
    rows = []
    for family in ("gompertz", "weibull"):
        model = bh.DoublyCensored(table, ("L.Y", "R.Y"), ("L.Z", "R.Z"), family)
        model.sample(seed=0, progress=False)
        began = time.process_time()
        least = model.sample(seed=1, progress=False).summary()["ess_bulk"].min()
        spent = time.process_time() - began
        rows.append({"family": family, "least ESS": least, "CPU (s)": spent, "ESS a second": least / spent})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    for benchmark in (scaling, mle, posterior):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            print(benchmark().round(4).to_string(), end="\n\n")
