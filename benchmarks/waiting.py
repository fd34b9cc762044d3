"""The wait for a first result: imports, compilation and refits."""

from __future__ import annotations

import json
import sysconfig
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import peer
from .examples import EXAMPLES
from .measure import best_seconds, python
from .results import Absent, Figure, duration


def _first_result(*arguments: object, **environment: str) -> dict[str, Any]:
    return json.loads(python("-m", "benchmarks.first_result", *arguments, **environment))


def _cold_figure(name: str, cold: dict[str, Any]) -> Figure:
    work, program, seconds = f"New process to a summary, caches cold: `{name}`", EXAMPLES[name][3], cold["seconds"]
    try:
        compiling = peer.compiled(program)[1]
    except Absent as reason:
        return Figure(work, duration(seconds), f"skipped: {reason}")
    theirs = f"compiling `{program}.stan` {duration(compiling)}"
    return Figure(work, duration(seconds), theirs, seconds / compiling, "<", 1, profile=cold["profile"])


def startup() -> list[Figure]:
    """Each model runs twice with cache folders of its own: the first run fills them for the second."""
    _first_result("normal")
    plain = _first_result("normal")["seconds"]
    warm_figures, cold_figures = [], []
    for name, (_, table, _, _) in EXAMPLES.items():
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "table.csv")
            table().to_csv(file, index=False)
            caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor", "NUMBA_CACHE_DIR": f"{folder}/numba"}
            cold, warm = (_first_result(name, file, **caches) for _ in range(2))
        same = np.array_equal(cold["estimates"], warm["estimates"], equal_nan=True)
        cold_figures.append(_cold_figure(name, cold))
        warm_figures.append(
            Figure(
                f"New process to a summary, caches warm: `{name}`",
                duration(warm["seconds"]),
                f"plain PyMC {duration(plain)}",
                warm["seconds"] / plain,
                "≤",
                1.5,
                agrees=same,
                check=f"estimates {'equal' if same else 'differ from'} those with cold caches",
                profile=warm["profile"],
            )
        )
    return warm_figures + cold_figures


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
    for name, (build, table, other, _) in EXAMPLES.items():
        _CALLBACKS.clear()
        if not _compilations(build(table())):
            raise RuntimeError("A first fit was not seen to compile, so the count for a refit would mean nothing.")
        count = _compilations(build(other()))
        figures.append(Figure(f"Refit with new data: `{name}`", "", "", count, "≤", 0, unit="compilations"))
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
