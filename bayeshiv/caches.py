"""Give PyTensor somewhere to cache compiled code when the home folder is read-only."""

from __future__ import annotations

import atexit
import configparser
import os
import shutil
import tempfile
from pathlib import Path


def _can_write(folder: Path) -> bool:
    existing = next((path for path in (folder, *folder.parents) if os.path.exists(path)), folder)
    return existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)


def _user_chose_a_folder(flags: str) -> bool:
    """Numba's cache goes under `base_compiledir`, whatever `compiledir` is."""
    settings = configparser.RawConfigParser(strict=False)
    try:
        settings.read(map(os.path.expanduser, os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)))
    except (configparser.Error, UnicodeError):  # PyTensor will report it
        return True
    return "base_compiledir" in flags or settings.has_option("global", "base_compiledir")


def ensure_writable_cache() -> None:
    """Use a private temporary folder if the user chose none and the usual one cannot be written.

    PyTensor fails on import otherwise, so this runs when the package is imported.
    """
    flags, usual = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~")) / ".pytensor"
    if os.name == "nt" or _can_write(usual / "numba") or _user_chose_a_folder(flags):
        return
    try:
        folder = tempfile.mkdtemp(prefix="bayeshiv-")
    except OSError:  # nothing is writable; the frequentist fits still work
        return
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["PYTENSOR_FLAGS"] = ",".join(filter(None, [flags, f"base_compiledir={folder}"]))
