import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayeshiv as bh
from bayeshiv.caches import ensure_writable_cache

SCRIPT = """
import os, pandas as pd, bayeshiv as bh
assert os.environ["HOME"] != os.devnull or bh.__file__.startswith(os.getcwd())
table = pd.DataFrame({"o": 0.0, "t": [1.0, 2.0, 4.0]})
model = bh.DoublyCensored(table, origin="o", event="t", family="exponential")
if os.environ["HOME"] == os.devnull:  # this run's cache is its own, and may be deleted at any time
    import shutil, pytensor.link.numba.cache as cache
    shutil.rmtree(cache.NUMBA_CACHE_PATH)
print(model.sample(draws=50, tune=50, seed=1, progress=False).summary()["estimate"].tolist())
"""


def start(folder=None, **changes):
    inherited = {name: value for name, value in os.environ.items() if not re.search("PYTENSOR|CACHE", name)}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, cwd=folder, env=inherited | changes, stdout=subprocess.PIPE, text=True)


def read_only_install(folder):
    """A copy of the package that holds no cache and can take none, even for root: each `__pycache__` is a file."""
    package = shutil.copytree(
        Path(bh.__file__).parent, folder / "bayeshiv", ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    return folder


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX home folder")
@pytest.mark.slow
def test_two_runs_share_a_cold_cache_and_a_third_can_write_neither_to_its_install_nor_home(tmp_path):
    shared = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    # Nothing can be made under the null device, whoever runs the tests.
    runs = [start(**shared), start(**shared), start(read_only_install(tmp_path / "install"), HOME=os.devnull)]
    printed = [run.communicate()[0] for run in runs]
    printed.append(start(**shared).communicate()[0])
    assert printed[0].startswith("[0.") and len(set(printed)) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX home folder")
@pytest.mark.parametrize("choice", ["settings file", "compiledir alone"])
def test_a_read_only_home_keeps_the_users_choice_of_cache(choice, tmp_path, monkeypatch):
    (tmp_path / "rc").write_text(f"[global]\nbase_compiledir = {tmp_path}\n" * (choice == "settings file"))
    for name, value in {"HOME": os.devnull, "PYTENSORRC": tmp_path / "rc", "PYTENSOR_FLAGS": "compiledir=c"}.items():
        monkeypatch.setenv(name, str(value))
    ensure_writable_cache()
    assert ("base_compiledir" in os.environ["PYTENSOR_FLAGS"]) == (choice == "compiledir alone")
