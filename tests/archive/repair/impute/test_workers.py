import operator
import os
import socket

import pytest
from distributed import LocalCluster

from pdc_filter.archive.repair.impute import batch, start_workers, workers
from pdc_filter.archive.repair.impute import windows as windowing
from pdc_filter.errors import PdcFilterError
from tests.support.recordings import refusal, stream_of, succeed, write_raw
from tests.support.rig import Device


@pytest.fixture
def archive(tmp_path, monkeypatch):
    """Two files of several windows each, and what one process makes of them."""
    monkeypatch.setattr(windowing, "_MOST_CORE_SLOTS", 1)
    monkeypatch.setattr(windowing, "_CORE_IN_CONTEXTS", 1)
    for number in range(2):
        ticks = [tick for tick in range(700 * number, 700 * number + 700) if tick % 23]
        write_raw(tmp_path / "in" / f"{number}.bin", stream_of(Device(), ticks, flagged=range(5, 1400, 31)))
    return tmp_path


def repaired(folder, name, *options):
    succeed("impute", folder / "in", "-o", folder / name, *options)
    return [path.read_bytes() for path in sorted((folder / name).glob("*.bin"))]


def test_windows_in_a_pool_give_the_same_bytes(archive, monkeypatch):
    alone, pools, pool = repaired(archive, "alone", "--jobs", 1), [], workers._pool
    monkeypatch.setattr(workers, "_ALONE_FOR_S", 0)
    monkeypatch.setattr(workers, "_pool", lambda count: pools.append(count) or pool(count))
    assert repaired(archive, "pool", "--jobs", 2) == alone
    assert pools == [2]


def test_whole_files_in_a_pool_give_the_same_bytes(archive, monkeypatch):
    monkeypatch.undo()
    alone = repaired(archive, "alone", "--jobs", 1)
    monkeypatch.setattr(batch, "_WORTH_A_POOL_BYTES", 0)
    monkeypatch.setattr(batch.Task, "open", None)  # so only another process can do it
    assert repaired(archive, "pool", "--jobs", 2) == alone


def test_a_cluster_gives_the_same_bytes(archive):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=2, local_directory=archive / "dask", **settings) as cluster:
        remote = repaired(archive, "cluster", "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks >= 4
    assert remote == repaired(archive, "alone", "--jobs", 1)


def test_a_scheduler_that_does_not_answer_is_named(archive, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_S", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert address in refusal("impute", archive / "in", "-o", archive / "out", "--scheduler", address)


def test_quick_jobs_start_no_process():
    with start_workers(jobs=4) as pool:
        assert {pid for pid, _ in pool.map(lambda _: os.getpid(), ((n, None) for n in range(20)))} == {os.getpid()}


def test_a_job_that_is_sure_to_be_slow_starts_the_pool_unless_it_is_the_last():
    with start_workers(jobs=2) as pool:
        assert list(pool.map(operator.call, [(os.getpid, None)], is_slow=bool)) == [(os.getpid(), None)]
        assert (os.getpid(), None) not in pool.map(operator.call, [(os.getpid, None)] * 2, is_slow=bool)


def test_a_worker_that_dies_is_reported():
    with start_workers(jobs=2) as pool:
        pool.spread()
        with pytest.raises(PdcFilterError, match="fewer --jobs"):
            list(pool.map(os._exit, [(1, None)]))


def test_a_cluster_that_loses_every_worker_is_given_up(tmp_path, monkeypatch):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=1, processes=False, protocol="tcp://", local_directory=tmp_path, **settings) as cluster,
        start_workers(scheduler=cluster.scheduler_address) as remote,
    ):
        assert list(remote.map(abs, [(-1, None)])) == [(1, None)]
        cluster.scale(0)
        cluster.sync(cluster._correct_state)
        monkeypatch.setattr(workers, "_WORKER_S", 0.2)
        monkeypatch.setattr(workers, "_ASK_EVERY_S", 0.05)
        with pytest.raises(PdcFilterError, match="has had no workers"):
            list(remote.map(abs, [(-2, None)]))


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, [2]),
        ("0::/a/b", {"a/cpu.max": "150000 100000", "a/b/cpu.max": "max 100000"}, [1.5]),
        ("4:cpu,cpuacct:/docker/x", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, [3]),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_container_s_quota_limits_the_workers(tmp_path, monkeypatch, own, files, cores):
    write_raw(tmp_path / "proc/self/cgroup", [own.encode()])
    for name, content in files.items():
        write_raw(tmp_path / "sys/fs/cgroup" / name, [content.encode()])
    assert list(workers._quotas(tmp_path)) == cores
    monkeypatch.setattr(workers, "_quotas", lambda _: [0.5])
    with start_workers() as started:
        assert started.count == 1
