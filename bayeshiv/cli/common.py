"""What the commands share: the output folder, the cluster and printed notes."""

from __future__ import annotations

import argparse
import shutil
import sys
import tempfile
import textwrap
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from pathlib import Path

from bayeshiv.errors import DataError
from bayeshiv.files.atomic import remove_partial_files
from bayeshiv.notes import Note


def output_folder(options: argparse.Namespace) -> Path:
    """The folder, made and tried before any long work."""
    folder = (options.out or Path("results") / options.spec.stem).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"test")
    except OSError as error:
        raise DataError(f"Cannot write to {folder}: {error.strerror}. Give another `--out`.") from None
    remove_partial_files(folder)
    return folder


@contextmanager
def beside_earlier_run(folder: Path) -> Iterator[Path]:
    """Where to write, so that a run which stops early never leaves its files beside an earlier run's report."""
    report, unfinished = folder / "report.html", folder / "unfinished"
    if not report.is_file():
        yield folder
        return
    unfinished.mkdir(exist_ok=True)
    remove_partial_files(unfinished)
    left = {path: path.stat().st_mtime_ns for path in unfinished.iterdir()}
    yield unfinished
    report.replace(unfinished / ".earlier_report.html")
    for path in sorted(unfinished.glob("[!.]*"), key=lambda path: path.name == report.name):
        if left.get(path) != path.stat().st_mtime_ns:
            if (folder / path.name).is_file():
                shutil.copymode(folder / path.name, path)
            path.replace(folder / path.name)
    (unfinished / ".earlier_report.html").unlink()
    with suppress(OSError):  # it still holds files of a run that stopped
        unfinished.rmdir()


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """A Dask cluster's executor, or None for the local cores."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise DataError("`--scheduler` needs the `dask` extra: pip install 'bayeshiv[dask]'.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {address} ({error}). Check `--scheduler`.") from None
    with client:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers. Waiting for one; Ctrl-C stops.", file=sys.stderr)
        try:
            yield client.get_executor()
        except KilledWorker as error:
            raise DataError(f"Every worker that took one task died, perhaps for lack of memory. {error}") from None


def note_lines(kind: str, message: str, mark: str = "") -> list[str]:
    width, text = min(shutil.get_terminal_size((120, 24)).columns, 120), f"{mark} [{kind}] {message}".lstrip()
    return textwrap.wrap(text, width, subsequent_indent="  ", break_long_words=False)


def exit_status(notes: Iterable[Note]) -> int:
    return 3 if any(note.kind == "not_converged" for note in notes) else 0
