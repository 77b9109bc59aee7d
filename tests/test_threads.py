"""Work on threads comes back in order, sees its caller's settings, and stops when the caller does."""

import io
import queue
import sys
import threading
from unittest import mock

import numpy as np
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataWarning, collected, warn
from bvpareto_bayes.support import threads
from bvpareto_bayes.support.threads import allowed_cores, threaded, using


def test_threads_keep_the_order_and_the_callers_settings():
    def work(i):
        warn(str(i), DataWarning)
        return i, np.geterr()["divide"], allowed_cores()

    with using(3), collected() as messages, np.errstate(divide="raise"):
        assert list(threaded(work, range(20), "")) == [(i, "raise", 1) for i in range(20)]
    assert sorted(map(int, messages)) == list(range(20))


def test_one_core_starts_no_thread():
    with using(1), using(None):
        assert set(threaded(lambda _: threading.get_ident(), range(5), "")) == {threading.get_ident()}


def test_little_is_begun_after_an_early_stop_or_an_error():
    begun = []
    with using(2):
        assert any(threaded(lambda i: begun.append(i) or i == 3, range(1000), ""))
        with pytest.raises(ZeroDivisionError):
            list(threaded(lambda i: begun.append(i) or 1 / (i - 3), range(1000), ""))
    assert max(begun) <= 5


class Terminal(io.StringIO):
    """Standard error, which tells of each line as it comes."""

    def __init__(self):
        super().__init__()
        self.lines = queue.Queue()

    def isatty(self):
        return True

    def write(self, text):
        self.lines.put(text)
        return super().write(text)

    def wait_for(self, words):
        while words not in self.lines.get(timeout=60):
            pass


@pytest.fixture
def terminal(monkeypatch):
    """A function that makes standard error a terminal, since pytest takes it back between a fixture and its test."""
    monkeypatch.setattr(threads, "_PATIENCE", 0.004)
    return lambda: monkeypatch.setattr(sys, "stderr", Terminal()) or sys.stderr


def test_a_long_job_shows_itself_and_its_steps_on_one_line_and_then_clears_it(terminal):
    screen = terminal()
    with using(1, True, "Whole"):
        screen.wait_for("Whole")
        list(threaded(lambda i: screen.wait_for(f"s | Part {25 * i}%"), range(4), "Part"))
    assert "\n" not in screen.getvalue()
    assert screen.getvalue().split("\r")[-2].isspace()
    assert not threads._jobs


def test_a_notebook_gets_the_line_among_its_ordinary_output(terminal, monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stdout", screen := Terminal())
    monkeypatch.setattr(sys, "stderr", stream)
    with using(1, True, "Whole"):
        screen.wait_for("Whole")
    assert not stream.getvalue()


def test_a_job_that_fails_with_a_step_still_open_stops_its_line(terminal):
    terminal()
    steps = threaded(abs, range(4), "Part")
    with pytest.raises(KeyboardInterrupt), using(1):  # noqa: PT012
        next(steps)
        raise KeyboardInterrupt
    assert not threads._jobs
    steps.close()


ROWS, KNOWN = bv.distribution("block-basu", [2, 1, 1]).rvs(80, 0), {"family": "block-basu", "loc": 0, "scale": 1}
CALLS = {
    "fit": lambda _, **shown: bv.fit(ROWS, **KNOWN, **shown),
    "mle": lambda _, **shown: bv.mle(ROWS, **KNOWN, **shown),
    "profile": lambda _, **shown: bv.mle(ROWS, **KNOWN, progressbar=False).confint("profile", **shown),
    "bootstrap": lambda _, **shown: bv.mle(ROWS, **KNOWN, **shown).confint("percentile", replicates=39, **shown),
    "compare": lambda idata, **shown: bv.compare({"a": idata, "b": idata}, **shown),
    "log_evidence": bv.log_evidence,
    "add_log_likelihood": bv.add_log_likelihood,
    "posterior_predictive": bv.posterior_predictive,
    "fit_many": lambda _, **shown: bv.fit_many([ROWS], **KNOWN, cores=1, **shown),
    "study": lambda _, **shown: bv.study(
        bv.distribution("block-basu", [2, 1, 1]), {"mle": {}}, rows=80, replications=1, cores=1, **KNOWN, **shown
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_each_long_call_has_one_line_only_on_a_terminal_and_if_it_is_wanted(call, terminal):
    idata = bv.fit(ROWS, **KNOWN, random_seed=1)
    with mock.patch.object(threads.Progress, "_write") as write, collected():
        call(idata)
        terminal()
        call(idata, progressbar=False)
        assert not write.called
        call(idata)
        assert write.called
