"""A formula gives the same numbers on NumPy arrays and in a PyTensor graph."""

import numpy as np
import pytensor.tensor as pt

from bvpareto_bayes.numerics.arrays import arrays


def test_a_normal_score_and_its_gradient_hold_beyond_underflow():
    t, symbol = np.array([1e-9, 0.5, 30.0, 599.9, 600.1, 800.0, 1e4, 1e8]), pt.dvector()
    graph, score = arrays(pt).normal_score(symbol), arrays(np).normal_score
    np.testing.assert_allclose(graph.eval({symbol: t}, mode="FAST_COMPILE"), score(t), rtol=1e-10)
    slope = (score(t * (1 + 1e-5)) - score(t * (1 - 1e-5))) / (2e-5 * t)
    np.testing.assert_allclose(pt.grad(graph.sum(), symbol).eval({symbol: t}, mode="FAST_COMPILE"), slope, rtol=1e-6)
