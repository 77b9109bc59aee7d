"""Thresholds among rounded values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import take_sample
from bvpareto_bayes.records.thresholds import with_grid

KNOT = 0.514444
KNOTS = np.round(12 * np.random.default_rng(0).weibull(2.5, 3000))


@given(st.sampled_from([KNOT, 0.44704, 1.852, 0.3048, 25.4]), st.integers(5, 20), st.booleans(), st.booleans())
def test_a_threshold_in_converted_units_has_the_edge_that_it_has_in_the_first(unit, level, single, censor):
    converted = (KNOTS * unit).round(1).astype(np.float32 if single else float)
    sample, _ = take_sample(converted, {"threshold": round(level * unit, 1), "resolution": unit}, censor)
    edge = sample.cell_edge(sample.floor if censor else sample.threshold)
    assert edge[0] == pytest.approx((level + 0.5) * unit, abs=0.051)
    assert np.count_nonzero(sample.values > edge) == np.count_nonzero(level < KNOTS)
    assert sample.cell_edge(edge) == pytest.approx(edge)


@pytest.mark.parametrize("level", range(12, 24))
def test_a_sparse_tail_has_the_grid_of_its_column(level):
    sample, _ = take_sample((KNOTS * KNOT).round(1).astype(np.float32), {"threshold": round(level * KNOT, 1)}, True)
    assert with_grid(sample, []).steps[0] == pytest.approx(KNOT, rel=0.01)


@given(st.lists(st.floats(0, 20), min_size=2, max_size=30), st.floats(0, 20), st.floats(0.01, 5))
def test_no_value_changes_sides_whatever_the_step(values, level, step):
    values = np.round([*values, 21], 3)[:, None]
    edge = Sample(values, ("a",), resolution=np.array([step])).cell_edge(np.array([level]))
    np.testing.assert_array_equal(values > edge, values > level)


@pytest.mark.parametrize(("level", "edge"), [(2, 2.5), (2.9, 2.5), (3, 3.5), (4.9, 4.5), (5, 5.5), (9, 9.5)])
def test_empty_cells_of_an_exact_grid_count(level, edge):
    sample = Sample(np.array([[1.0], [2], [6], [7]]), ("a",), resolution=np.ones(1))
    assert sample.cell_edge(np.array([level])).tolist() == [edge]
