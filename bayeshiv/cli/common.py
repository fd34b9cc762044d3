"""What the commands share: the output folder, the cluster and printed notes."""

from __future__ import annotations

import argparse
import shutil
import tempfile
import textwrap
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

from ..errors import DataError
from ..notes import Note


def output_folder(options: argparse.Namespace) -> Path:
    """The folder, made and tried before any long work."""
    folder = (options.out or Path("results") / options.spec.stem).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"test")
    except OSError as error:
        raise DataError(f"Cannot write to {folder}: {error.strerror}. Give another `--out`.") from None
    return folder


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """A Dask cluster's executor, or None for the local cores."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError("`--scheduler` needs the `dask` extra: pip install 'bayeshiv[dask]'.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address} ({error}). Check `--scheduler`.") from None
    with client:
        yield client.get_executor()


def print_notes(notes: Iterable[Note]) -> None:
    width = min(shutil.get_terminal_size().columns, 120)
    for note in notes:
        print(textwrap.fill(f"[{note.kind}] {note}", width, subsequent_indent="  ", break_long_words=False))


def exit_status(notes: Iterable[Note]) -> int:
    return 3 if any(note.kind == "not_converged" for note in notes) else 0
