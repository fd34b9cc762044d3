"""Execute the notebooks with this interpreter, two at a time, and fail if any cell does.

The committed files are left alone unless ``--write`` is given.
"""

from __future__ import annotations

import argparse
import os
import re
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
MOST_BYTES = 1_500_000
SECONDS_PER_CELL = 900
#: What a long call shows, and wipes when it ends.
PROGRESS_LINE = re.compile(r".* … \d+ s")


def execute(notebook: nbformat.NotebookNode) -> None:
    """Run every cell in an empty folder, and put the outputs in the notebook."""
    # A backend chosen outside would keep the figures out of the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        # Private sockets where there are any, so that two kernels cannot race for a port.
        sockets = {"transport": "ipc", "ip": str(Path(folder) / "kernel")} if os.name == "posix" else {}
        # With no folders to search, the only kernel is this interpreter's, whatever else the user has installed.
        kernels = KernelSpecManager(kernel_dirs=[])
        manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels, **sockets)
        client = NotebookClient(
            notebook, km=manager, timeout=SECONDS_PER_CELL, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder, env=environment, cleanup_kc=True)


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write an executed notebook, unless it is unfit to commit."""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        for output in [item for item in cell.get("outputs", []) if item.get("name") == "stderr"]:
            if PROGRESS_LINE.sub("", output.text).strip():
                raise ValueError(f"A warning or a progress bar may hold local paths:\n{output.text}")
            cell.outputs.remove(output)
    content = (nbformat.writes(notebook) + "\n").encode()
    if len(content) >= MOST_BYTES:
        raise ValueError(f"It would take {len(content):,} bytes, and must stay under {MOST_BYTES:,}.")
    path.write_bytes(content)


def run(path: Path, write: bool) -> bool:
    """Execute one notebook, and say whether it passed."""
    start = time.perf_counter()
    try:
        notebook = nbformat.read(path, as_version=4)
        execute(notebook)
        if write:
            store(notebook, path)
    except Exception as error:  # the other notebooks still run
        print(f"{path.name}: FAILED\n{error}", file=sys.stderr, flush=True)
        return False
    print(f"{path.name}: passed in {time.perf_counter() - start:.0f} s", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all those in notebooks/")
    parser.add_argument("--write", action="store_true", help="store the new outputs in the files")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error(f"there are no notebooks in {FOLDER}")
    with ThreadPoolExecutor(2) as pool:
        passed = list(pool.map(partial(run, write=arguments.write), paths))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
