"""Which software is running: for saved fits, and for the keys of caches and checkpoints."""

from __future__ import annotations

import hashlib
import sys
from functools import cache
from importlib import metadata
from pathlib import Path
from platform import python_version

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "pymc", "pytensor", "nutpie", "arviz")


@cache
def _library_versions() -> dict[str, str]:
    return {"python": python_version()} | {name: metadata.version(name) for name in _LIBRARIES}


def current_versions() -> dict[str, str]:
    return {"bayeshiv": sys.modules["bayeshiv"].__version__, **_library_versions()}


@cache
def source_digest(*patterns: str) -> str:
    """A hash of the package's files that match. Code can change while its version number stays."""
    files = sorted(path for pattern in patterns for path in Path(__file__).parent.rglob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
