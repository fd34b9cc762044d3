import subprocess
import sys

import pytest

from bayeshiv.files.atomic import write_atomically

WRITER = (
    "import sys, os, resource, signal\nfrom bayeshiv.files.atomic import "
    "write_atomically\n{}\nwrite_atomically(sys.argv[1], b'x' * 100_000)"
)
FAULTS = {
    "a full disk": (
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN); resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))"
    ),
    "a kill": "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)",
}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path, fault):
    target = write_atomically(tmp_path / "fit.nc", "earlier")
    result = subprocess.run(
        [sys.executable, "-c", WRITER.format(FAULTS[fault]), target], capture_output=True, text=True
    )
    assert result.returncode != 0 and target.read_text() == "earlier"
    if fault == "a full disk":
        assert "Cannot write" in result.stderr and list(tmp_path.iterdir()) == [target]
