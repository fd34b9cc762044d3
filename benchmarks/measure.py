"""Processor time, peak memory, and a profiler that says which stage of a fit the time went to."""

from __future__ import annotations

import os
import resource
import signal
import subprocess
import sys
import time
import timeit
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

ROOT = Path(__file__).resolve().parents[1]
#: Compiled Stan programs and the baseline's code are kept here between runs.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "bayeshiv-benchmarks")

#: Time goes to the first stage that has one of its marks in the "file:function" of any frame on the stack.
_STAGES = {
    "importing": ("<frozen importlib",),
    "compiling, or loading compiled code": (":_compile_for_args", ":compile_density", ":compile_pymc_model"),
    "building the graph": (":compile_stratum",),
    "NUTS": ("nutpie/sample.py",),
    "R-hat and effective sample sizes": (":convergence",),
    "summary rows for each draw": (":_compute_row_draws",),
    "the check for prior-driven rows": (":_sensitivity",),
    "draws from the prior": (":draw_prior",),
    "fitting and checking the quadrature mesh": (":meshed", ":plausible", ":mesh_error"),
    "the rough fit that sets the sampler's coordinates": (":_guide",),
    "profile bands": ("mle/bands.py",),
    "profile intervals": ("results/mle.py:_summary",),
    "the check for open profile intervals": ("mle/region.py", ":may_be_open"),
    "the search, from several starts": ("mle/peak.py",),
    "standard errors of the summary rows": (":wald",),
    "the smoothing weights": (":smoothing_matrix",),
    "EM steps": (":back_project",),
    "bands": ("fit.py:curve",),
    "the summary's intervals": ("fit.py:summary",),
    "the checks of the fit": ("base.py:_announced",),
    "the fit itself": ("base.py:mle", "model.py:mle"),
    "reading and checking the table": ("model.py:__init__",),
}


def processor_seconds() -> float:
    """Of all threads of this process, and of its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def best_seconds(work: Callable[[], object], number: int = 1, repeat: int = 5) -> float:
    """The quickest of `repeat` timings, each the mean of `number` calls. Garbage is collected as usual."""
    return min(timeit.repeat(work, "import gc; gc.enable()", processor_seconds, repeat, number)) / number


def in_turn(
    ours: Callable[[], float], theirs: Callable[[], float], rounds: int = 5, seconds: float = 0.0
) -> tuple[float, float]:
    """Each side's seconds in the round with the median ratio. A shared machine's speed drifts within seconds.

    More rounds are run if these last less than `seconds`.
    """
    pairs, end = [], time.monotonic() + seconds
    while len(pairs) < rounds or time.monotonic() < end:
        pairs.append((ours(), theirs()))
    return sorted(pairs, key=lambda pair: pair[0] / pair[1])[len(pairs) // 2]


def peak_gigabytes() -> float:
    """Linux's `ru_maxrss` starts at the parent's peak, so there the process's own mark is read."""
    status = Path("/proc/self/status")
    if status.is_file():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def python(*arguments: object, **environment: str) -> str:
    """The last line that a new Python process prints. It may cache bytecode, as an installed package has."""
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | environment
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=ROOT, env=settings, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"python {arguments} failed:\n{done.stderr[-3000:]}")
    return done.stdout.rstrip().rpartition("\n")[2]


def _stage(frame: FrameType | None) -> str:
    places = []
    while frame is not None:
        places.append(f"{frame.f_code.co_filename}:{frame.f_code.co_name}")
        frame = frame.f_back
    stack = "\n".join(places)
    return next((stage for stage, marks in _STAGES.items() if any(mark in stack for mark in marks)), "other")


@contextmanager
def profiled(interval: float = 0.02) -> Iterator[dict[str, float]]:
    """Processor seconds by stage, from looks at the main thread's stack. The sampler's threads count as NUTS."""
    spent: Counter[str] = Counter()
    last = processor_seconds()

    def look(_: object, frame: FrameType | None) -> None:
        nonlocal last
        now = processor_seconds()
        used, last = now - last, now
        spent[_stage(frame)] += used

    earlier = signal.signal(signal.SIGALRM, look)
    signal.setitimer(signal.ITIMER_REAL, interval, interval)
    try:
        yield spent
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
        look(None, None)


def profile_of(work: Callable[[], object], seconds: float) -> dict[str, float]:
    """The stages of a short piece of work that takes `seconds`, from a second's worth of repeats."""
    with profiled(0.002) as spent:
        for _ in range(int(1 / seconds) + 1):
            work()
    return {stage: part * seconds / sum(spent.values()) for stage, part in spent.items()}
