"""A formula that is compiled as a loop gives what NumPy and SciPy do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from bvpareto_bayes.numerics import student
from bvpareto_bayes.numerics.arrays import arrays
from bvpareto_bayes.numerics.loops import loop


def run(formula, *arguments):
    function, found = loop(formula, *arguments)
    function()
    return found


def _named(xp, name, x):
    return getattr(xp, name)(x)


@pytest.mark.parametrize(
    ("name", "x", "reference"),
    [
        ("exp", np.linspace(-590, 590, 999), np.exp),
        ("expm1", np.geomspace(1e-200, 50, 999), np.expm1),
        ("log", np.geomspace(1e-300, 1e300, 998), np.log),
        ("log1p", np.geomspace(1e-200, 50, 999), np.log1p),
        ("arcsin", np.linspace(-1, 1, 99), np.arcsin),
        ("log_ndtr", np.linspace(-140, 30, 999), special.log_ndtr),
        ("normal_score", np.geomspace(1e-200, 1e4, 999), lambda t: -special.ndtri_exp(-t)),
    ],
)
def test_each_function_is_its_reference(name, x, reference):
    np.testing.assert_allclose(run(_named, name, x), reference(x), rtol=1e-12)


def _mixed(xp, x, pair):
    a, b = pair
    return (
        xp.where((x > 0) & ~(x > 1), a * x, b - x),
        xp.sqrt(a),
        xp.integral(lambda s, c: xp.exp(c * s), 14 + x, 0 * x, x, a),
    )


@given(st.integers(1, 40), st.booleans())
def test_any_length_is_filled_exactly_and_nothing_beyond_it(length, by_row):
    rng, room = np.random.default_rng(length), np.full((3, length + 9), 7.0)
    x, pair = rng.normal(size=length), (rng.random(length if by_row else 1), rng.random(1))
    function, _ = loop(_mixed, x, pair, out=list(room[:, :length]))
    x *= 1.5  # The arrays are read when it runs.
    function()
    expected = *_mixed(arrays(np), x, pair)[:2], np.expm1(pair[0] * x) / pair[0]
    np.testing.assert_allclose(room[:, :length], np.broadcast_arrays(*expected), rtol=1e-11)
    assert np.all(room[:, length:] == 7)


def test_what_would_be_read_wrongly_is_refused():
    with pytest.raises(ValueError, match="one length"):
        loop(_mixed, np.ones(3), (np.ones(4), np.ones(1)))
    with pytest.raises(TypeError, match="contiguous"):
        loop(_named, "exp", np.ones(8)[::2])
    with pytest.raises(TypeError, match="cannot branch"):
        loop(lambda xp, x: x if x > 0 else -x, np.ones(2))


def _student(xp, t, df):
    return (x := student.score(xp, t, df)), student.log_cdf(xp, -x, df)


@given(st.floats(2, 65))
def test_students_distribution_is_scipys(df):
    t = np.geomspace(1e-12, 60, 50)
    for x, log_tail in (run(_student, t, np.array([df])), _student(arrays(np), t, df)):
        np.testing.assert_allclose(stats.t.logsf(x, df), -t, rtol=1e-8)
        np.testing.assert_allclose(log_tail, -t, rtol=1e-8)
