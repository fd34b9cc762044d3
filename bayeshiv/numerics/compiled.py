"""The decorator for numba kernels."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with numba, cached on disk where some folder is writable.

    numba checks only a kernel's own file for changes: one that uses another file needs `linked_kernel`.
    """
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(nogil=True, error_model="numpy")(function)


@cache
def folder_digest(folder: Path) -> str:
    """Of the source files in it."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:15]


def linked_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that is compiled anew when any file beside it changes, since its cache is named after them all."""
    function.__qualname__ += f"_{folder_digest(Path(function.__code__.co_filename).parent)}"
    return kernel(function)
