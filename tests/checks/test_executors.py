"""One seed gives one result on any executor, through a lost worker, and across a restart."""

import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayeshiv as bh
from bayeshiv import parallel
from bayeshiv.cli import main
from bayeshiv.mcmc.sampling import prior_values
from tests.plane_examples import transfusion
from validation.designs import DESIGNS


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 3, "host": "127.0.0.1", "scheduler_port": 0}
    with (
        LocalCluster(**options, dashboard_address="127.0.0.1:0") as local,
        Client(local, set_as_default=False) as client,
    ):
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


@pytest.mark.slow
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
    executor = Counting(2)
    pd.testing.assert_frame_equal(calibrate(checkpoint=tmp_path, executor=executor, seed=None).ranks, ranks)
    assert executor.submitted == 2
    with pytest.raises(bh.DataError, match="another model, seed or settings"):
        calibrate(checkpoint=tmp_path, draws=120)


def test_threads_do_not_mix_up_the_draws_and_densities_of_priors():
    model = transfusion()
    seeds, interval = range(24), sys.getswitchinterval()

    def work(seed):
        return prior_values(model.study, 50, np.random.default_rng(seed))["adults"]["shape"]

    alone = list(map(work, seeds))
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(8) as pool:
            np.testing.assert_array_equal(list(pool.map(work, seeds)), alone)
    finally:
        sys.setswitchinterval(interval)


def test_threads_that_overlap_give_blas_its_threads_back():
    from threadpoolctl import threadpool_info, threadpool_limits

    from bayeshiv.numerics.threads import one_blas_thread

    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def _dies_in_a_worker(parent, place):
    return place if os.getpid() == parent else os._exit(1)


@pytest.mark.parametrize("daemon", [False, True])
def test_work_goes_on_here_when_the_pool_dies_or_may_not_start(daemon, monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_WORTH_A_POOL", 0)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", daemon)
    found = dict(parallel._on_local_cores(_dies_in_a_worker, {place: (os.getpid(), place) for place in range(6)}))
    assert found == {place: place for place in range(6)}
    assert ("worker process died" in capsys.readouterr().err) != daemon


def test_a_checkpoint_of_another_version_is_set_aside_and_made_again(tmp_path, monkeypatch):
    fit, executor = transfusion("children").mle(), Counting(2)
    fit.bootstrap(3, seed=1, checkpoint=tmp_path)
    monkeypatch.setattr(bh, "__version__", "99")
    fit.bootstrap(3, seed=1, checkpoint=tmp_path, executor=executor)
    assert executor.submitted == 3 and len(list(tmp_path.glob("earlier-*/*.json"))) == 4


def test_the_order_of_categories_tells_two_models_apart(tmp_path):
    times = pd.DataFrame({"o": 0.0, "e": np.random.default_rng(0).weibull(2, 40)})
    one, other = (
        bh.DoublyCensored(
            times.assign(arm=pd.Categorical(["a", "b"] * 20, order)), origin="o", event="e", covariates=["arm"]
        )
        for order in (["a", "b"], ["b", "a"])
    )
    one.mle().bootstrap(2, seed=1, checkpoint=tmp_path)
    with pytest.raises(bh.DataError, match="another model"):
        other.mle().bootstrap(2, seed=1, checkpoint=tmp_path)
    with pytest.raises(bh.DataError, match="different models"):
        bh.report(one.mle(), other.npmle(), path=tmp_path / "report.html")


def test_a_scheduler_with_no_workers_says_so(capsys):
    from distributed import LocalCluster

    from bayeshiv.cli.common import cluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as empty, cluster(empty.scheduler_address):
        assert "no workers" in capsys.readouterr().err
