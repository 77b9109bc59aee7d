"""A real Dask scheduler and workers, in their own processes on loopback and with no default client."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import pandas as pd
import pytest
from distributed import Client, default_client

import bvpareto_bayes as bv
from bvpareto_bayes.batch.engine import run_tasks
from bvpareto_bayes.batch.ledger import Ledger, Task
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import OptionError, collected

LAW = bv.distribution("block-basu", [1.7, 1.2, 1.4])
KNOWN = {"loc": 0, "scale": 1, "random_seed": 1}
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


@contextmanager
def dask(*arguments):
    variables = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
    with subprocess.Popen(command, env=variables, start_new_session=True) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def scheduler(folder):
    file = folder / "scheduler.json"
    with dask("scheduler", "--port", "0", "--idle-timeout", "300", "--scheduler-file", str(file)) as process:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        yield process, json.loads(file.read_text())["address"]


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with (
        scheduler(tmp_path_factory.mktemp("dask")) as (_, address),
        dask("worker", address, "--nworkers", "2", "--nthreads", "2", "--death-timeout", "120"),
    ):
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        with pytest.raises(ValueError, match="No clients found"):
            default_client()
        yield address


def outcomes(where, *calls):
    tasks = (Task(str(i), function, arguments) for i, (function, *arguments) in enumerate(calls))
    return list(run_tasks(tasks, len(calls), Ledger(None), False, **where))


@pytest.mark.slow
def test_many_fits_are_the_same_by_address(address, tmp_path):
    data = {f"set {seed}": LAW.rvs(80, seed) for seed in range(6)}
    there = bv.fit_many(data, out=tmp_path / "there", scheduler=address, **KNOWN)
    pd.testing.assert_frame_equal(there, bv.fit_many(data, out=tmp_path / "here", cores=1, **KNOWN), check_exact=True)
    assert bv.load(tmp_path / "there" / there["file"][0]).attrs["family"] == "block-basu"


def test_the_command_takes_an_address(address, tmp_path):
    pd.DataFrame(LAW.rvs(80, 0), columns=["a", "b"]).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.toml").write_text('[data]\nsource = "rows.csv"\n[model]\nloc = 0\nscale = 1\n')
    assert (
        main(["run", str(tmp_path / "model.toml"), "--seed", "1", "--out", str(tmp_path), "--scheduler", address]) == 0
    )
    assert set(pd.read_csv(tmp_path / "summary.csv")["status"]) == {"ok"}


@pytest.mark.slow
def test_a_study_is_the_same_after_a_worker_is_killed(address, tmp_path):
    finished_at_kill = []

    def kill(victim):
        finished_at_kill.append(wait_for(lambda: len(list(tmp_path.glob(".tasks/*.json")))))
        os.kill(victim, signal.SIGKILL)

    with Client(address, set_as_default=False) as client:
        threading.Thread(target=kill, args=[next(iter(client.run(os.getpid).values()))], daemon=True).start()
        there = bv.study(LAW, rows=80, replications=80, out=tmp_path, client=client, **KNOWN)
    assert finished_at_kill[0] < 80
    pd.testing.assert_frame_equal(
        there.table, bv.study(LAW, rows=80, replications=80, cores=1, **KNOWN).table, check_exact=True
    )
    assert there.failed == 0
    with pytest.raises(OptionError, match="client is closed"):
        bv.study(LAW, rows=80, client=client, **KNOWN)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["local", "cluster"])
def test_each_failed_task_is_given_its_own_cause(address, where):
    class Uninstalled:
        def __reduce__(self):
            return __import__, ("a_package_only_here",)

    def die(number):
        os.kill(os.getpid(), number)

    calls = {
        "cannot pickle '_thread.lock'": (dict, {"lock": threading.Lock()}),
        "cannot load the task: No module named 'a_package_only_here'": (dict, Uninstalled()),
        "could not be sent": (lambda: {"lock": threading.Lock()},),
        "ZeroDivisionError": (lambda: 1 / 0,),
        "worker died": (die, signal.SIGKILL if where == "cluster" else signal.SIGUSR1),
    }
    workers = {"cores": 2} if where == "local" else {"scheduler": address}
    *failed, sound = outcomes(workers, *calls.values(), (dict, {"number": 1}))
    if where == "local":
        assert "SIGUSR1" in failed[-1]["error"]
        assert "memory" in outcomes(workers, (die, signal.SIGKILL))[0]["error"]
    assert sound == {"number": 1, "warnings": []}
    for cause, outcome in zip(calls, failed, strict=True):
        assert cause in outcome["error"]
        assert "memory" not in outcome["error"]


@pytest.mark.slow
def test_an_empty_cluster_says_so_and_a_lost_one_ends_the_run(tmp_path):
    with scheduler(tmp_path) as (process, address), Client(address, set_as_default=False, timeout=2) as client:
        with collected() as said:
            threading.Timer(0.5, process.terminate).start()
            with pytest.raises(ConnectionError, match="cluster was lost"):
                outcomes({"client": client}, (dict,))
        assert "no workers" in said[0]
