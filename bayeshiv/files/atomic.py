"""Writes that leave the earlier file whole if they fail."""

from __future__ import annotations

import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from bayeshiv.errors import DataError


def write_atomically(path: str | os.PathLike[str], content: bytes | memoryview | str) -> Path:
    """Write beside the target, flush to disk, then rename over it."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise DataError(f"{target} is a folder. Give the name of a file.")
    destination = target.resolve()
    partial = destination.with_name(f".{destination.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if destination.exists():  # a file that the user made private stays private
                partial.chmod(destination.stat().st_mode & 0o777)
            partial.replace(destination)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror}") from None
    return target


def remove_partial_files(folder: Path) -> None:
    """Remove what killed writes left. One touched in the last second or two may belong to a live run."""
    for path in folder.glob(f".*.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > 2:
                path.unlink()
