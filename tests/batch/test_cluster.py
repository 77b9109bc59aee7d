"""A real Dask cluster on loopback gives the local results."""

import os
import signal
import threading
import time

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bvpareto_bayes as bv

LAW = bv.distribution("block-basu", [1.7, 1.2, 1.4])
KNOWN = {"loc": 0, "scale": 1, "random_seed": 1}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_many_fits_are_the_same_by_address(client, tmp_path):
    data = {f"set {seed}": LAW.rvs(80, seed) for seed in range(6)}
    there = bv.fit_many(data, out=tmp_path / "there", scheduler=client.scheduler.address, **KNOWN)
    pd.testing.assert_frame_equal(there, bv.fit_many(data, out=tmp_path / "here", cores=1, **KNOWN), check_exact=True)
    assert bv.load(tmp_path / "there" / there["file"][0]).attrs["family"] == "block-basu"


def test_a_study_is_the_same_after_a_worker_is_killed(client, tmp_path):
    victim, finished_at_kill = next(iter(client.run(os.getpid).values())), []

    def kill():
        for _ in range(30_000):
            if (finished := len(list(tmp_path.glob(".tasks/*.json")))) >= 5:
                os.kill(victim, signal.SIGKILL)
                finished_at_kill.append(finished)
                return
            time.sleep(0.005)

    threading.Thread(target=kill, daemon=True).start()
    there = bv.study(LAW, rows=80, replications=80, out=tmp_path, client=client, **KNOWN)
    assert finished_at_kill[0] < 80
    pd.testing.assert_frame_equal(
        there.table, bv.study(LAW, rows=80, replications=80, cores=1, **KNOWN).table, check_exact=True
    )
    assert there.failed == 0
