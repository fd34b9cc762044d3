"""Run the peers, which are R packages, and keep compiled Stan programs between runs."""

from __future__ import annotations

import hashlib
import json
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from .measure import CACHE
from .results import Absent

SOURCES = Path(__file__).with_name("peers")


@cache
def version(package: str) -> str | None:
    if shutil.which("Rscript") is None:
        return None
    found = subprocess.run(["Rscript", "-e", f"cat(format(packageVersion('{package}')))"], capture_output=True)
    return found.stdout.decode() if found.returncode == 0 else None


def require(package: str) -> str:
    """The package's name and version."""
    for name in (package, "jsonlite"):
        if version(name) is None:
            raise Absent(f"R's {name} is not installed")
    return f"{package} {version(package)}"


def run(job: str, **request: Any) -> dict[str, Any]:
    """Call a function of peers.R in a new R process."""
    with tempfile.TemporaryDirectory() as folder:
        asked, answered = Path(folder, "request.json"), Path(folder, "answer.json")
        asked.write_text(json.dumps(request, default=lambda value: np.asarray(value).tolist()))
        done = subprocess.run(["Rscript", SOURCES / "peers.R", job, asked, answered], capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"R failed in {job}:\n{done.stderr[-3000:]}")
        return json.loads(answered.read_text())


def compiled(program: str) -> str:
    """The file that holds a compiled Stan program."""
    source = SOURCES / f"{program}.stan"
    key = hashlib.sha256(source.read_bytes() + f"{require('rstan')} {version('base')}".encode()).hexdigest()[:16]
    if not (model := CACHE / f"{program}-{key}.rds").is_file():
        CACHE.mkdir(parents=True, exist_ok=True)
        run("stan_compile", source=str(source), compiled=str(model.with_suffix(".partial")))
        model.with_suffix(".partial").rename(model)
    return str(model)
