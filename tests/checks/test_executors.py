"""One seed gives one result on any executor, through a lost worker, and across a restart."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv.cli import main
from bayeshiv.inference import parallel
from tests.plane_examples import transfusion
from validation.designs import DESIGNS


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with LocalCluster(**options, dashboard_address=None) as local, Client(local, set_as_default=False) as client:
        yield client


def calibrate(**options):
    return bh.calibrate(
        DESIGNS["PoissonPlane"].model(), 12, **({"seed": 3, "draws": 100, "tune": 150, "progress": False} | options)
    )


@pytest.fixture(scope="module")
def ranks():
    return calibrate(executor=ThreadPoolExecutor(2)).ranks


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_dask_cluster_gives_the_same_ranks_though_a_worker_is_killed(cluster, ranks, tmp_path):
    victim, done_by_then = next(iter(cluster.run(os.getpid).values())), []

    def kill_mid_run():
        while len(list(tmp_path.glob("[0-9]*.json"))) < 2:
            time.sleep(0.02)
        os.kill(victim, signal.SIGKILL)
        done_by_then.append(len(list(tmp_path.glob("[0-9]*.json"))))

    killer = threading.Thread(target=kill_mid_run, daemon=True)
    killer.start()
    pd.testing.assert_frame_equal(calibrate(executor=cluster.get_executor(), checkpoint=tmp_path).ranks, ranks)
    killer.join()
    assert done_by_then[0] < 12


def test_the_command_line_runs_strata_on_the_cluster(cluster, tmp_path):
    spec = tmp_path / "spec.toml"
    arguments = 'origin = "infection"\ndelay = "induction"\nby = "age_group"\nobserved_until = 8.5\norigins_until = 7.5'
    spec.write_text(
        f'model = "PoissonPlane"\ndataset = "transfusion"\n[arguments]\n{arguments}\nlikelihood = "truncated"\nfamily '
        '= "gompertz"'
    )
    assert (
        main(["run", str(spec), "--no-posterior", "--out", str(tmp_path), "--scheduler", cluster.scheduler.address])
        == 0
    )
    assert cluster.run_on_scheduler(lambda dask_scheduler: "find" in " ".join(dask_scheduler.task_prefixes))
    assert bh.load(tmp_path / "mle.nc").loglik == transfusion(likelihood="truncated", family="gompertz").mle().loglik


def test_strata_give_the_same_draws_on_the_cluster(cluster):
    here, there = (
        transfusion().sample(draws=100, seed=1, progress=False, executor=executor)
        for executor in (None, cluster.get_executor())
    )
    assert here.idata["posterior"].equals(there.idata["posterior"])


def test_the_default_pool_gives_the_same_bootstrap(monkeypatch):
    fit = transfusion("children").mle()
    in_threads = fit.bootstrap(12, seed=1, progress=False, executor=ThreadPoolExecutor(2))
    monkeypatch.setattr(parallel, "_WORTH_A_POOL", 0)
    pd.testing.assert_frame_equal(fit.bootstrap(12, seed=1, progress=False), in_threads)


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        return super().submit(*arguments)


def test_a_run_resumes_from_its_checkpoint_and_refuses_anothers(ranks, tmp_path):
    calibrate(checkpoint=tmp_path)
    for place in (2, 7):
        (tmp_path / f"{place}.json").unlink()
    executor = Counting(1)
    pd.testing.assert_frame_equal(calibrate(checkpoint=tmp_path, executor=executor, seed=None).ranks, ranks)
    assert executor.submitted == 2
    with pytest.raises(bh.DataError, match="another model, seed or settings"):
        calibrate(checkpoint=tmp_path, draws=120)
