"""Run independent tasks on any `concurrent.futures.Executor`, with progress and checkpoints."""

from __future__ import annotations

import json
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from pathlib import Path
from typing import Any

from .arguments import settled_seed
from .errors import DataError
from .files.atomic import remove_partial_files, write_atomically
from .progress import counted
from .software import current_versions, source_digest

#: Work expected to take less than this many seconds is not worth starting processes for.
_WORTH_A_POOL = 20.0
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def checked_executor(executor: object) -> Executor | None:
    if executor is not None and not isinstance(executor, Executor):
        raise DataError(
            f"`executor` must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For Dask, give client.get_executor()."
        )
    return executor


def _as_finished[T](
    function: Callable[..., T], tasks: Mapping[int, tuple], executor: Executor
) -> Iterator[tuple[int, T]]:
    futures = {executor.submit(function, *arguments): place for place, arguments in tasks.items()}
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        for future in futures:
            future.cancel()


def run_each[T](function: Callable[..., T], tasks: Sequence[tuple], executor: Executor | None) -> list[T]:
    """`function(*task)` for each task, in order; with no executor, in this process."""
    if executor is None:
        return [function(*arguments) for arguments in counted(tasks, "part")]
    results = dict(_as_finished(function, dict(enumerate(tasks)), executor))
    return [results[place] for place in range(len(tasks))]


def _on_local_cores[T](function: Callable[..., T], tasks: dict[int, tuple]) -> Iterator[tuple[int, T]]:
    """Start here, which fills the compile cache for every worker, and move to a pool if much remains."""
    import loky

    waiting = dict(tasks)
    spent: list[float] = []
    # A daemon, such as a worker of Dask or of multiprocessing, may start no processes.
    may_pool = loky.cpu_count() > 1 and not multiprocessing.current_process().daemon
    while waiting:
        if may_pool and len(spent) >= 3 and sum(spent[1:]) / len(spent[1:]) * len(waiting) >= _WORTH_A_POOL:
            may_pool, pool = False, loky.ProcessPoolExecutor(env=_ONE_THREAD)
            try:
                for place, result in _as_finished(function, dict(waiting), pool):
                    del waiting[place]
                    yield place, result
            except BrokenExecutor:
                message = "A worker process died, perhaps for lack of memory. The rest will run here, one at a time."
                print(message, file=sys.stderr)
            finally:
                pool.shutdown(kill_workers=True)
        else:
            place, began = next(iter(waiting)), time.perf_counter()
            result = function(*waiting.pop(place))
            spent.append(time.perf_counter() - began)
            yield place, result


class Checkpoint:
    """A folder with one JSON file for each finished replicate. `run` says which run they belong to."""

    def __init__(self, folder: str | os.PathLike[str] | None, run: str, seed: object) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        earlier = self._read("run")
        self.seed = settled_seed(earlier.get("seed") if earlier and seed is None else seed)
        if self._folder is None:
            return
        own = {"run": run, "seed": self.seed, "software": current_versions() | {"source": source_digest("*.py")}}
        if earlier is not None and earlier.get("software") != own["software"]:
            self._set_aside(self._folder)
        elif earlier is not None and earlier != own:
            raise DataError(
                f"{self._folder} holds a run with another model, seed or settings. Give a new `checkpoint`."
            )
        remove_partial_files(self._folder)
        self.put("run", own)

    @staticmethod
    def _set_aside(folder: Path) -> None:
        aside = Path(tempfile.mkdtemp(prefix="earlier-", dir=folder))
        for file in [*(path for path in folder.glob("*.json") if path.stem.isdigit()), folder / "run.json"]:
            file.rename(aside / file.name)
        print(f"Other versions made the checkpoint, so the run starts afresh. It is kept in {aside}.", file=sys.stderr)

    def _read(self, name: object) -> dict[str, Any] | None:
        file = None if self._folder is None else self._folder / f"{name}.json"
        if file is None or not file.is_file():
            return None
        try:
            return dict(json.loads(file.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise DataError(f"{file} is damaged. Delete it, and the run will make it again.") from None

    def put(self, name: object, result: dict[str, Any]) -> None:
        if self._folder is not None:
            write_atomically(self._folder / f"{name}.json", json.dumps(result))

    def finished(self, count: int) -> dict[int, dict[str, Any]]:
        return {place: result for place in range(count) if (result := self._read(place)) is not None}


def run_replicates(
    function: Callable[..., dict[str, Any]],
    shared: tuple,
    count: int,
    checkpoint: Checkpoint,
    executor: Executor | None,
    progress: str | None,
) -> list[dict[str, Any]]:
    """`function(*shared, seed, place)` for each replicate. Its result depends on nothing else, and is plain JSON."""
    from tqdm import tqdm

    executor, results = checked_executor(executor), checkpoint.finished(count)
    tasks = {place: (*shared, checkpoint.seed, place) for place in range(count) if place not in results}
    arriving = _on_local_cores(function, tasks) if executor is None else _as_finished(function, tasks, executor)
    with tqdm(
        total=count, initial=len(results), desc=progress, disable=progress is None, mininterval=1, delay=2
    ) as bar:
        for place, result in arriving:
            checkpoint.put(place, result)
            results[place] = result
            bar.update()
    return [results[place] for place in range(count)]
