"""A vine agrees with its rows below the thresholds, where its copulas do not hold."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import collected
from tests.support import SIGMAS, assert_mean

pytestmark = pytest.mark.slow
risk, NAMES = bv.risk, list("abc")


def dry_days(size, rng):
    return rng.pareto(4, (size, 3)) * 4 * (rng.random((size, 1)) < 0.4)


def claims(size, rng):
    """A total above a reporting level, shared among parts that are often zero."""
    parts = rng.exponential(size=(size, 3)) * [3, 1, 0.3] * (rng.random((size, 3)) < [0.9, 0.75, 0.3])
    parts[~parts.any(axis=1), 1] = 1
    return parts / parts.sum(axis=1, keepdims=True) * (1 + rng.pareto(1.4, (size, 1)))


@cache
def fitted(rows, record=""):
    rng = np.random.default_rng(0)
    data, options = pd.DataFrame(rows(3000, rng), columns=NAMES), {}
    if record == "gaps":
        data, options = data.mask(rng.random(data.shape) < 0.1), {"missing": "keep"}
    elif record == "covariates":
        data, options = data.assign(z=rng.normal(size=3000)), {"covariates": "z"}
    with collected():
        return bv.fit(data, "tail", columns=NAMES, **options, random_seed=1, progressbar=False)


def assert_holds(answer, values):
    assert abs(answer.median - values.mean()) < SIGMAS * answer.draws.std(), (answer, values.mean())


@pytest.mark.parametrize(("rows", "record"), [(dry_days, ""), (claims, ""), (dry_days, "gaps"), (claims, "covariates")])
def test_well_observed_layers_and_probabilities_are_the_law_s(rows, record):
    idata, x = fitted(rows, record), rows(400_000, np.random.default_rng(1))
    for attachment, limit in ((1, 1), (2, 3)):
        found = risk.layer_cost(idata, attachment, limit, draws=100, random_seed=1)
        assert_holds(found, np.clip(x.sum(axis=1) - attachment, 0, limit))
    assert_holds(risk.any_exceedance(idata, [0.01] * 3, at_least=2), (x > 0.01).sum(axis=1) >= 2)
    assert_holds(risk.joint_exceedance(idata, [5, 0.01, 0.01]), (x > [5, 0.01, 0.01]).all(axis=1))


def test_the_interval_has_at_least_the_error_of_the_rows_below_the_thresholds():
    idata = fitted(dry_days)
    found, high = (risk.any_exceedance(idata, levels) for levels in ([0.01] * 3, Fitted.of(idata).sample.floor))
    quiet = 1 - high.mean
    wet = 1 - (1 - found.mean) / quiet
    parts = high.draws.std() * (1 - wet), np.sqrt(wet * (1 - wet) * quiet / 3000), found.simulation_error
    # The draws share 101 reweighings.
    assert found.draws.std() > np.linalg.norm(parts) * (1 - SIGMAS / np.sqrt(2 * 101))


def test_simulated_rows_and_curves_share_the_zeros():
    idata = fitted(dry_days)
    wet = bv.simulate(idata, 20_000, random_seed=1)[NAMES].to_numpy() > 0
    assert np.mean(wet.any(axis=1) != wet.all(axis=1)) == 0
    assert_mean(wet[:, 0], risk.joint_exceedance(idata, {"a": 0, "b": 0}).mean)
    for pair in ("ab", "ac", "bc"):
        point = risk.return_curve(idata, 100, columns=list(pair), draws=100)[list(pair)].iloc[3].to_dict()
        period = risk.return_period(idata, point)
        assert abs(np.log(period.median / 100)) < SIGMAS * 1.25 * np.log(period.draws).std() / np.sqrt(100)


def test_a_rare_meeting_of_low_levels_is_left_to_the_vine():
    x = np.random.default_rng(0).exponential(size=(1000, 8))
    with collected():
        idata = bv.fit(x, "gaussian", random_seed=1, progressbar=False)
    logs = np.log(risk.joint_exceedance(idata, [1.4] * 8).draws)
    assert abs(logs.mean() + 8 * 1.4) < SIGMAS * logs.std()
