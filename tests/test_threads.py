"""Work on threads comes back in order, sees its caller's settings, and stops when the caller does."""

import threading

import numpy as np
import pytest

from bvpareto_bayes.errors import DataWarning, collected, warn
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
