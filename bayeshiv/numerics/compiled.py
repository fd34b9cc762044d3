"""The decorator for numba kernels."""

from __future__ import annotations

import gc
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, *, reorder: bool = False) -> Any:
    """Compile with numba, cached on disk where some folder is writable. `reorder` lets a sum run in several lanes.

    numba checks only a kernel's own file for changes: one that uses another file needs `linked_kernel`.
    """
    if function is None:
        return partial(kernel, reorder=reorder)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": reorder and {"reassoc"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(**options)(function)


@cache
def folder_digest(folder: Path) -> str:
    """Of the source files in it."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:15]


def linked_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that is compiled anew when any file beside it changes, since its cache is named after them all."""
    function.__qualname__ += f"_{folder_digest(Path(function.__code__.co_filename).parent)}"
    return kernel(function)


@contextmanager
def without_collection() -> Iterator[None]:
    """numba makes millions of objects as it compiles, and looking for cycles among them takes a fifth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
