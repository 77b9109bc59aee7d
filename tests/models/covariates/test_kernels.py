"""The compiled likelihoods with covariates, against the plain formulas at each row's own parameters."""

import numpy as np
import pytest
from scipy import stats

from bvpareto_bayes.errors import collected
from bvpareto_bayes.inference.preparing import prepare
from tests.covariates import TAILS, table
from tests.models.tails.cases import of_classes

SHOCKS = {"alpha": "year + region", "sigma": "log(noise)"}
ALL_OF_TAILS = {"zeta": "year", "sigma": "region", "xi": "log(noise)", "tau": "year"}


def recorded(data, kind):
    """The data, and the options, with one kind of record."""
    rng, data = np.random.default_rng(1), data.copy()
    if kind == "rounded":
        return data.assign(a=data["a"].round(1) + 0.1, b=data["b"].round(1) + 0.1), {"resolution": 0.1}
    if kind == "exact":
        return data, {}
    data["over"], data["under"] = data["a"] > 4, data["b"] < 0.2
    data["a"], data["b"] = data["a"].clip(upper=4), data["b"].clip(lower=0.2)
    ranged = (rng.random(len(data)) < 0.2) & ~data["under"]
    data["top"], data["b"] = np.where(ranged, data["b"] * 1.3, data["b"]), np.where(ranged, data["b"] * 0.9, data["b"])
    data["entry"] = np.where(rng.random(len(data)) < 0.3, data["a"] * 0.5, -np.inf)
    data.loc[data.index[:8], "a"] = np.nan
    marks = {"censored": {"a": "over"}, "left_censored": {"b": "under"}, "upper": {"b": "top"}}
    return data, marks | {"truncated": {"a": "entry"}, "missing": "keep"}


def assert_agree(data, family, **options):
    with collected():
        model = prepare(data, family, options)
    targets, rng = model.targets(priors=False), np.random.default_rng(0)
    total, parts = 0.0, []
    for target in targets:
        point, basis = target.first_guess()
        heights, outputs = target.evaluate(point + rng.standard_normal((6, len(point))) @ basis.T)
        total, parts = total + heights, [*parts, target.parameters(outputs, rng)]
    assert np.isfinite(total).sum() >= 3
    values = model.joined(parts)
    expected = model.pointwise(model.law(values)).sum(axis=1) + of_classes(model, values)
    for x in (values[name] for name in ("contrast", "balance", "share") if name in values):  # `mle` keeps their priors.
        expected += stats.beta(2, 2).logpdf(x) + np.log(x * (1 - x))
    np.testing.assert_allclose(total, expected, rtol=1e-7)
    return model


@pytest.mark.parametrize("kind", ["exact", "rounded", "mixed"])
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu", "geometric-marshall-olkin", "burr3"])
def test_shock_families(family, kind):
    data, options = recorded(table(family), kind)
    assert_agree(data, family, columns=["a", "b"], covariates=SHOCKS, **options)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
@pytest.mark.parametrize("parameter", SHOCKS)
def test_three_margins(family, parameter):
    assert_agree(table(family, margins=3), family, columns=list("abc"), covariates={parameter: SHOCKS[parameter]})


@pytest.mark.parametrize("options", [{"loc": 0, "scale": [1, 2]}, {"threshold": [0.5, 1.0], "below": "censor"}])
def test_rates_alone(options):
    assert_agree(table(), "marshall-olkin", columns=["a", "b"], covariates={"alpha": "region"}, **options)


@pytest.mark.parametrize("margins", [2, 3])
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
@pytest.mark.parametrize("formula", ["year", "year + region + log(noise)"])
def test_known_margins(family, margins, formula):
    data, columns = table(family, margins=margins), list("abc")[:margins]
    assert_agree(data, family, columns=columns, covariates={"alpha": formula}, loc=0, scale=np.arange(1, margins + 1))


@pytest.mark.parametrize(
    ("family", "kind", "parameters"),
    [
        *((family, "exact", ALL_OF_TAILS) for family in TAILS),
        ("logistic", "mixed", ALL_OF_TAILS),
        ("logistic", "rounded", ALL_OF_TAILS),
        ("logistic", "mixed", ["sigma"]),
    ],
)
def test_tail_families(family, kind, parameters):
    data, options = recorded(table(family), kind)
    covariates = {name: ALL_OF_TAILS[name] for name in parameters}
    assert_agree(data, family, columns=["a", "b"], covariates=covariates, threshold=[1.5, 3], margins="gpd", **options)


def test_lomax_groups_with_records():
    data, _ = recorded(table(), "mixed")
    data["entry"] = np.where(data.index % 3 | data["under"], 0.0, data["b"] / 2)
    marks = {"left_censored": "under", "upper": "top", "truncated": "entry"}
    assert_agree(data, "lomax", columns=["b", "region"], covariates={"alpha": "year", "sigma": "log(noise)"}, **marks)


def test_lomax_against_scipy():
    data = table()
    model = assert_agree(data, "lomax", columns="a", covariates={"alpha": "region", "sigma": "year"})
    values = {"alpha": [2.0], "beta": [0.5], "alpha_effect": [[0.3, -0.2]], "sigma_effect": [[0.02]]}
    south, west = ((x := data["region"] == level) - x.mean() for level in ("south", "west"))
    shape, scale = 2 * np.exp(0.3 * south - 0.2 * west), 2 * np.exp(0.02 * (data["year"] - data["year"].mean()))
    found = model.pointwise(model.law({name: np.array([x]) for name, x in values.items()}))[0]
    np.testing.assert_allclose(found, stats.lomax.logpdf(data["a"], shape, scale=scale), rtol=1e-10)
