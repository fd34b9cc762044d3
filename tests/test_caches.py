import os
import subprocess
import sys

import pytest

SCRIPT = """
import pandas as pd, bayeshiv as bh
table = pd.DataFrame({"o": 0.0, "t": [1.0, 2.0, 4.0]})
model = bh.DoublyCensored(table, origin="o", event="t", family="exponential")
print(model.sample(draws=50, tune=50, seed=1, progress=False).summary()["estimate"].tolist())
"""


def start(**changes):
    inherited = {name: value for name, value in os.environ.items() if name != "PYTENSOR_FLAGS"}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=inherited | changes, stdout=subprocess.PIPE, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX home folder")
def test_two_runs_share_a_cold_cache_and_a_third_has_no_home(tmp_path):
    shared = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    # Nothing can be made under the null device, whoever runs the tests.
    runs = [start(**shared), start(**shared), start(HOME=os.devnull)]
    printed = [run.communicate()[0] for run in runs]
    printed.append(start(**shared).communicate()[0])
    assert printed[0].startswith("[0.") and len(set(printed)) == 1
