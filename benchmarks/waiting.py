"""The wait for a first result: imports, compilation and refits."""

from __future__ import annotations

import json
import sysconfig
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .examples import EXAMPLES
from .measure import best_seconds, python
from .results import Figure, duration


def _cold_and_warm(name: str, table: pd.DataFrame) -> list[dict[str, Any]]:
    """Two runs with cache folders of their own: the first fills them for the second."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "table.csv"), index=False)
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor", "NUMBA_CACHE_DIR": f"{folder}/numba"}
        return [json.loads(python("-m", "benchmarks.first_result", name, file, **caches)) for _ in range(2)]


def startup() -> list[Figure]:
    python("-c", "import arviz, pymc, benchmarks.first_result")  # so that no side pays for writing bytecode
    figures = []
    for name, (_, table, _) in EXAMPLES.items():
        plain, runs = _cold_and_warm("normal", pd.DataFrame()), _cold_and_warm(name, table())
        same = np.array_equal(*(run["estimates"] for run in runs), equal_nan=True)
        figures += [
            Figure(
                f"New process to a summary, caches {caches}",
                duration(ours["seconds"]),
                f"plain PyMC {duration(theirs['seconds'])}",
                ours["seconds"] / theirs["seconds"],
                "≤",
                1.5,
                model=name,
                agrees=same,
                check=f"estimates with cold and warm caches {'are equal' if same else 'differ'}",
                profile=ours["profile"],
            )
            for caches, ours, theirs in zip(("cold", "warm"), runs, plain, strict=True)
        ]
    return figures


def _compilations(model: Any) -> int:
    """The functions that numba compiles during a short fit, and the densities that are built or read from disk."""
    from numba.core import event

    from bayeshiv.mcmc.compiling import _CALLBACKS

    before = len(_CALLBACKS)
    with event.install_recorder("numba:compile") as recorder:
        model.sample(draws=100, tune=50, chains=1, seed=1, progress=False).summary()
    return len(_CALLBACKS) - before + sum(item.is_start for _, item in recorder.buffer)


def refit() -> list[Figure]:
    from bayeshiv.mcmc.compiling import _CALLBACKS

    figures = []
    for name, (build, table, other) in EXAMPLES.items():
        _CALLBACKS.clear()
        if not _compilations(build(table())):
            raise RuntimeError("A first fit was not seen to compile, so the count for a refit would mean nothing.")
        count = _compilations(build(other()))
        figures.append(Figure("Refit with new data", "", "", count, "≤", 0, "compilations", name))
    return figures


def imports() -> list[Figure]:
    plain = best_seconds(partial(python, "-c", "import pandas, scipy.optimize"), repeat=3)
    commands = {
        "`import bayeshiv`": ("-c", "import bayeshiv"),
        "`bayeshiv --help`": (Path(sysconfig.get_path("scripts"), "bayeshiv"), "--help"),
    }
    figures = []
    for work, command in commands.items():
        seconds = best_seconds(partial(python, *command), repeat=3)
        theirs = f"pandas and scipy.optimize {duration(plain)}"
        figures.append(Figure(work, duration(seconds), theirs, seconds / plain, "≤", 1.5))
    return figures
