import numpy as np
from scipy import stats

from bvpareto_bayes.numerics.roots import root


def test_a_batch_of_smooth_roots_is_exact_in_a_few_steps():
    shapes, chances, calls = np.array([[0.5], [2.0], [30.0]]), np.array([0.9, 0.1, 1e-12]), []

    def gap(t):
        calls.append(t)
        return stats.gamma.logsf(np.exp(t), shapes) - np.log(chances)

    np.testing.assert_allclose(np.exp(root(gap, -20, 6)), stats.gamma.isf(chances, shapes), rtol=1e-12)
    assert len(calls) < 25  # Bisection takes 51.


def test_a_jump_is_found_from_above_even_between_infinities():
    steps = np.array([-3.3, 0.0, 0.7])
    for size in (1.0, np.inf):
        found = root(lambda x, size=size: np.where(x < steps, size, -size), -5, 5)
        assert np.all((steps <= found) & (found < steps + 1e-13))


def test_a_root_outside_the_bracket_gives_the_nearer_end_and_nan_stays_nan():
    found = root(lambda x: np.array([-1.0, 0.25, 9.0, np.nan]) - x, 0, 1)
    np.testing.assert_allclose(found, [0, 0.25, 1, np.nan])
