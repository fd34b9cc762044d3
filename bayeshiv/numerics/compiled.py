"""The decorator for numba kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile with numba, cached on disk where some folder is writable.

    numba checks only a kernel's own file for changes: keep kernels that call each other in one file.
    """
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # numba found no writable cache folder
        return numba.njit(nogil=True, error_model="numpy")(function)
