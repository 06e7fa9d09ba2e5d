import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from kriglet.trainer.core import parallel
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import showing
from kriglet.trainer.tree import GaussianModelTree, cross_validate, grid_search

LOOPBACK = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def test_tasks_run_at_once_and_return_in_order():
    barrier = threading.Barrier(3, timeout=30)
    with Workers(3) as workers:
        assert list(workers.map(lambda k: (barrier.wait(), k)[1], range(30))) == list(range(30))


def test_blas_has_one_thread_inside_and_its_own_again_after():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        with Workers(2):
            with Workers(2):
                pass
            assert threads() == {1}
        assert threads() == {2}


def test_zero_jobs_are_refused():
    with pytest.raises(InputError, match="whole number"):
        Workers(0)


@pytest.fixture(scope="module")
def cluster():
    """A scheduler in this process, and two worker processes that nothing restarts."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        local.processes = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            local.wait_for_workers(2, timeout=120)
            yield local
        finally:
            for process in local.processes:
                process.kill()
                process.wait()


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    X = random.random((3000, 2))
    return X, np.sin(9 * X[:, 0]) + random.normal(size=3000)


def test_folds_and_grid_search_on_a_cluster_equal_local_ones(cluster, rows):
    X, y = rows[0][:300], rows[1][:300]
    model = GaussianModelTree(method="paper", paper_lengths=[0.5], leaf_size=50, centres=5)
    for run, settings in ((cross_validate, {}), (grid_search, {"grid": {"centres": [3, 9]}})):
        before = cluster.scheduler.n_tasks
        remote = run(model, X, y, scheduler=cluster.scheduler_address, **settings)
        assert cluster.scheduler.n_tasks >= before + 5
        assert remote == run(model, X, y, **settings)


def test_leaves_are_identical_after_a_worker_is_lost_mid_run(cluster, rows, tmp_path, monkeypatch):
    monkeypatch.setattr("kriglet.trainer.gp.stack._STACK_ENTRIES", 1 << 11)  # Many small tasks.
    victim, left = cluster.processes[0], []

    @contextmanager
    def kill_at_first_result(_label, total):
        def advance(steps):
            if victim.poll() is None:
                left.append(total - steps)
                victim.kill()
                victim.wait()

        yield advance

    model = GaussianModelTree(kernel="exponential", leaf_size=32, tune_regions=True)
    monkeypatch.setattr("kriglet.trainer.tree.kernel.selection.BLOCKS", 4)
    model.fit(*rows).save(tmp_path / "local")
    with showing(kill_at_first_result):
        model.set_params(scheduler=cluster.scheduler_address).fit(*rows).save(tmp_path / "remote")
    assert left[0] > 300
    assert len(cluster.scheduler.workers) == 1
    assert (tmp_path / "remote").read_bytes() == (tmp_path / "local").read_bytes()


def test_a_cluster_without_workers_is_reported(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_WORKER_SECONDS", 0.05)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as local:
        address = local.scheduler_address
        with pytest.raises(InputError, match="has no workers"), Workers(1, address) as workers:
            list(workers.map(abs, [1]))


def test_an_address_that_is_none_is_refused():
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="no Dask scheduler"), Workers(1, "nonsense://"):
        pass
