"""Tie lines are found where they are, never where they are not, and rounding is noticed."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvpareto_bayes as bv
from benchmarks import false_ties
from bvpareto_bayes.errors import DataWarning, InputError
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.shocks import preparation
from bvpareto_bayes.models.shocks.model import ShockModel
from bvpareto_bayes.models.shocks.preparation.ties import count_ties
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.grid import round_to
from tests.support import CLAIMS, assert_recovers, example

prepare = partial(preparation.prepare, ShockModel)

DESIGN = {"alpha": [1.7, 1.2, 1.4], "mu": [0.3, 0.4], "sigma": [0.6, 0.7]}
SINGULAR, CONTINUOUS = (bv.distribution(family, **DESIGN) for family in ("marshall-olkin", "block-basu"))
WRITTEN = {
    "doubles": lambda x: x,
    "15 digits": np.vectorize(lambda value: float(f"{value:.15g}")),
    "8 digits": np.vectorize(lambda value: float(f"{value:.8g}")),
    "single": lambda x: x.astype(np.float32),
    "7 decimals": lambda x: x.round(7),
}
noted = pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.DataWarning")
decades = st.floats(-6, 6).map(lambda t: 10**t)


@given(
    sigma=st.tuples(decades, decades),
    shift=st.floats(-1e3, 1e3),
    total=st.sampled_from([0.3, 3, 30]),
    seed=st.integers(0, 99),
)
def test_the_line_holds_exactly_the_tied_rows(sigma, shift, total, seed):
    law = bv.distribution("marshall-olkin", total * np.array([0.2, 0.5, 0.3]), np.multiply(sigma, [shift, 0.5]), sigma)
    x = law.rvs(150, seed)
    problem = prepare(x, "marshall-olkin")
    assert count_ties(problem) == law.is_tied(x).sum()
    assert problem.line.direction[1] == pytest.approx(sigma[1] / sigma[0], rel=1e-8)
    assert np.isfinite(problem.row_likelihoods(problem.guess())).all()


@pytest.mark.parametrize("written", WRITTEN)
@pytest.mark.parametrize(
    "margins", [{}, {"loc": DESIGN["mu"]}, {"scale": DESIGN["sigma"]}, {"loc": DESIGN["mu"], "scale": DESIGN["sigma"]}]
)
def test_ties_survive_being_written_down(written, margins):
    x = SINGULAR.rvs(450, 1)
    problem = prepare(WRITTEN[written](x), **margins)
    assert problem.family.singular
    assert count_ties(problem) == SINGULAR.is_tied(x).sum()


def test_a_few_ties_among_many_rows_are_found():
    law = bv.distribution("marshall-olkin", [0.02, 1, 1], [5, 0], [2, 3])
    x = law.rvs(30_000, 0)
    assert count_ties(prepare(x)) == law.is_tied(x).sum()


def heaped(x, rng):
    step = rng.choice([1, 1000, 5000, 25000], (len(x), 1), p=[0.3, 0.3, 0.3, 0.1])
    return np.ceil(x * 1e5 / step) * step


@noted
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "record",
    [lambda x, _: np.round(x * 1000), lambda x, _: np.round(x * 1e5), heaped, lambda x, rng: rng.choice(x[:100], 450)],
    ids=["small integers", "integers", "heaps", "duplicates"],
)
def test_chance_makes_no_tie_line(record, seed):
    rng = np.random.default_rng(seed)
    x = record(CONTINUOUS.rvs(450, rng), rng)
    assert not prepare(x).family.singular
    with pytest.raises(InputError, match="no tie line"):
        prepare(x, "marshall-olkin")


@pytest.mark.slow
@pytest.mark.parametrize("sort", [name for name in false_ties.ARTEFACTS if not name.startswith(("Inches", "Knots in"))])
def test_the_way_of_recording_makes_no_tie_line(sort):
    assert false_ties.outcomes(false_ties.ARTEFACTS[sort], 50)["untied"] >= 49


def test_a_grid_in_other_units_is_found_and_is_no_tie_line():
    knots = np.ceil(bv.distribution("block-basu", [2, 1, 1], sigma=[20, 35]).rvs(1500, 0))
    single = (knots * false_ties.KNOT).round(1).astype(np.float32)
    problem = prepare(WRITTEN["15 digits"](single), threshold_quantile=0.5)
    assert not problem.family.singular
    np.testing.assert_allclose(problem.sample.steps, false_ties.KNOT, rtol=0.005)


@noted
def test_equal_round_figures_do_not_rule_out_block_basu():
    x = false_ties.indexed(np.random.default_rng(2))
    assert (x[:, 0] == x[:, 1]).sum() > 3
    assert not prepare(x, "block-basu", loc=0, scale=1e5).family.singular
    with pytest.warns(DataWarning, match="one of several"):
        prepare(x, "marshall-olkin", loc=0, scale=1e5)


@pytest.mark.parametrize("written", false_ties.WRITTEN.values(), ids=false_ties.WRITTEN)
def test_true_ties_of_three_percent_are_found(written):
    assert false_ties.outcomes(lambda rng: written(false_ties.tied(rng)), 10, [{}, {"loc": 0}])["tied"] == 10


def test_a_true_line_is_found_among_round_figures():
    assert false_ties.outcomes(false_ties.tied_among_guesses, 20, [{}, {"loc": 0}])["tied"] >= 16


@noted
def test_the_few_ties_of_the_eyes_are_found():
    flags = {"treated": "treated_censored", "untreated": "untreated_censored"}
    assert prepare("retinopathy", censored=flags).family.singular


def test_the_claims_have_no_tie_line():
    with pytest.raises(InputError, match="no tie line"):
        prepare(**CLAIMS | {"family": "marshall-olkin"})


@pytest.mark.parametrize("step", [0.1, 0.01, 0.001])
def test_a_grid_that_matters_is_reported_and_used(step):
    x = round_to(SINGULAR.rvs(450, 2), np.array(step))
    guessed = bv.fit(x, "marshall-olkin", random_seed=1)
    assert f"grid of step {step}, {step}, so they were fitted as rounded" in guessed.attrs["notes"]
    stated = bv.fit(x, "marshall-olkin", resolution=step, random_seed=1)
    np.testing.assert_allclose(guessed["posterior"]["alpha"], stated["posterior"]["alpha"])
    assert_recovers(stated, SINGULAR)


@pytest.mark.parametrize("law", [SINGULAR, CONTINUOUS], ids=lambda law: law.family.name)
@pytest.mark.parametrize("step", [0.02, 0.001])
def test_auto_tells_rounded_families_apart(law, step):
    assert prepare(round_to(law.rvs(450, 3), np.array(step)), resolution=step).family is law.family


def test_a_threshold_on_a_grid_starts_at_the_edge_of_its_cell():
    x = round_to(CONTINUOUS.rvs(2000, 0), np.array(0.1))
    problem = results.model_of(bv.fit(x, "block-basu", threshold=[0.4, 0.53], resolution=0.1, random_seed=1))
    np.testing.assert_allclose(problem.loc, [0.45, 0.55])


def test_what_cannot_be_modelled_is_refused_or_warned_of():
    with pytest.raises(bv.errors.DataError, match="exactly on one line"):
        prepare(SINGULAR.rvs(450, 0), "block-basu")
    with pytest.raises(bv.errors.DataError, match=r"rounded to a step of about 0.1"):
        prepare(example("block-basu", 3).rvs(450, 0).round(1), "block-basu")
    with pytest.raises(bv.errors.DataError, match=r"rounded to a step.*resolution="):
        prepare(
            np.vectorize(lambda value: float(f"{value:.2g}"))(example("block-basu", mu=0).rvs(450, 0)), "block-basu"
        )
    with pytest.warns(DataWarning, match="fitted as independent"):
        prepare(bv.distribution("marshall-olkin", [0, 1, 1]).rvs(100, 0), "marshall-olkin", loc=0, scale=1)


@given(
    step=st.sampled_from([1e-4, 0.005, 0.25, 1 / 12, 0.0254, 1, 5000]),
    origin=st.sampled_from([0, 0.5]),
    seed=st.integers(0, 99),
)
def test_a_grid_s_step_is_found(step, origin, seed):
    counts = np.round(np.random.default_rng(seed).pareto(2, 300) * 40)
    assert grid.inspect((counts + origin) * step).step == pytest.approx(step)


def test_continuous_values_have_no_grid_and_a_stray_value_hides_none():
    x = CONTINUOUS.rvs(300, 0)[:, 0]
    assert grid.inspect(x).exact
    assert grid.inspect(np.r_[x.round(2), x.mean()]).step == 0.01


@pytest.mark.parametrize("law", [SINGULAR, CONTINUOUS], ids=lambda law: law.family.name)
def test_a_fine_grid_keeps_a_large_sample_on_its_one_pass(law):
    x = bv.distribution(law.family.name, DESIGN["alpha"]).rvs(1_000_000, 0).round(6)
    assert (x[:, 0] == x[:, 1]).any()
    problem = prepare(x, loc=0, scale=1)
    assert problem.family is law.family
    assert problem.sample.resolution is None


def test_unmarked_caps_and_zeros_are_refused():
    x = CONTINUOUS.rvs(450, 0)
    with pytest.raises(bv.errors.DataError, match=r"'x1' is exactly 1\.2.*censored="):
        prepare(np.minimum(x, [1.2, np.inf]), "block-basu")
    with pytest.raises(bv.errors.DataError, match=r"'x2' is exactly 0.43"):
        prepare(np.maximum(x, [0, 0.43]), "block-basu")
    assert not prepare(np.minimum(x, 1.2), "block-basu", censored=x > 1.2).notes


@pytest.mark.parametrize("step", [0, 0.0001])
def test_a_threshold_off_the_tie_line_does_not_hide_it(step):
    x, options = round_to(SINGULAR.rvs(3000, 1), np.array(step)), {"threshold": [0.5, 0.5], "resolution": step}
    with pytest.raises(bv.errors.DataError, match=r"exactly on one line.*pass threshold="):
        prepare(x, **options)
    for loc in (None, "estimate"):
        with pytest.raises(InputError, match=r"pass threshold=\[0\.5, 0\.633\d*\] and loc='estimate'"):
            prepare(x, "marshall-olkin", loc=loc, **options)
    idata = bv.fit(x, threshold=[0.5, 0.633333], loc="estimate", resolution=step, random_seed=1)
    assert_recovers(idata, bv.distribution("marshall-olkin", DESIGN["alpha"], [0.5, 0.633333], [0.8, 0.933333]))


def test_a_location_off_the_tie_line_does_not_hide_it():
    x = SINGULAR.rvs(450, 1)
    with pytest.raises(bv.errors.DataError, match="must pass through loc"):
        prepare(x, loc=0)
    with pytest.raises(InputError, match="not where this model puts it"):
        prepare(x, "marshall-olkin", scale="shared")


def test_a_location_at_the_threshold_is_the_default_one():
    x = np.round(10 * example("block-basu", mu=0).rvs(450, 0))
    assert prepare(x, "block-basu", threshold=0, loc=0, resolution=1).loc.tolist() == [0.5, 0.5]


def test_more_that_cannot_be_modelled_is_refused_or_warned_of():
    x = CONTINUOUS.rvs(450, 0)
    with pytest.warns(DataWarning, match="grid of step 0.01.*ignores"):
        prepare(x.round(2), "block-basu", use_ties=False)
    with pytest.raises(bv.errors.DataError, match="only 2 distinct"):
        prepare(1.0 * (x > 0.6), caps="none")
    with pytest.raises(bv.errors.DataError, match="scale='estimate'"):
        prepare(1000 * example("burr3", mu=0, sigma=1).rvs(100, 0), "burr3")


@pytest.mark.parametrize("step", [1, 1000, 5000])
def test_a_common_shock_with_no_tie_line_is_said_to_hinge_on_the_resolution(step):
    with pytest.warns(DataWarning, match="hinges on resolution"):
        prepare(**CLAIMS | {"family": "marshall-olkin"}, resolution=step)
