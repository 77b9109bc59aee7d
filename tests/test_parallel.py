"""The default number of cores, and work that is shared with other processes."""

import builtins
import io
import os
import threading
import time

import pytest

from bvpareto_bayes.support import parallel


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "max 100000"}, 48),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "10000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
    ],
)
def test_the_default_cores_keep_to_a_container_s_quota(monkeypatch, files, cores):
    files, real_open, exists = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}, open, os.path.exists
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    monkeypatch.setattr(os.path, "exists", lambda path: path in files if "cgroup" in str(path) else exists(path))
    monkeypatch.setattr(
        builtins, "open", lambda path, *a, **k: io.StringIO(files[path]) if path in files else real_open(path, *a, **k)
    )
    assert (parallel.core_count(None), parallel.core_count(7)) == (cores, 7)


def test_a_short_job_starts_no_process(monkeypatch):
    monkeypatch.delattr(parallel.Processes, "submit")
    monkeypatch.setattr(parallel, "_WORTH_STARTING", 1e6)
    assert list(parallel.share(abs, range(0, -9, -1), 4)) == list(range(9))


def test_a_long_job_is_shared_and_each_item_comes_once(monkeypatch, tmp_path):
    monkeypatch.setattr(parallel, "_WORTH_STARTING", 0.0)
    here = os.getpid()

    def square(item):
        if os.getpid() != here:
            (tmp_path / str(item)).touch()
        for _ in range(6000 * (item == 2)):  # Holds this process back until another has sent a result.
            if len(list(tmp_path.iterdir())) < 3:
                time.sleep(0.01)
        time.sleep(0.01)
        return item**2, os.getpid()

    found = list(parallel.share(square, range(30), 2))
    assert [value for value, _ in found] == [i**2 for i in range(30)]
    assert len({process for _, process in found}) == 2


def test_what_cannot_be_sent_is_done_here(monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_STARTING", 0.0)
    lock = threading.Lock()
    assert list(parallel.share(lambda item: lock and item, range(20), 2)) == list(range(20))
