"""Formulas: what they give, and what they refuse."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, InputError, OptionError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.records.designs import Design
from tests.covariates import table

DATA = table(rows=300).assign(
    **{"ALT.B": np.linspace(1, 9, 300), "sum insured": np.arange(300) % 17 + 1.0, "class": np.arange(300) % 3},
    day=pd.date_range("2001-01-01", periods=300, freq="17D"),
    flag=np.arange(300) % 2 == 0,
    one=1.0,
)


def model_of(formula, data=DATA, **options):
    return prepare(data, "lomax", {"columns": "a", "covariates": {"sigma": formula}} | options)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ year + region", ["year", "region[south]", "region[west]"]),
        ("year * flag", ["year", "flag[True]", "year:flag[True]"]),
        ("np.log(ALT.B) + `sum insured`", ["log(ALT.B)", "sum insured"]),
        ("C(class)", ["class[1]", "class[2]"]),
        ("sin(2*pi*day) + cos(2*pi*day) + day", ["sin(2 * pi * day)", "cos(2 * pi * day)", "day"]),
        ("bs(year, df=3)", [f"bs(year, df=3)[{k}]" for k in (1, 2, 3)]),
        (
            "cr(year, df=2) + cc(ALT.B, df=2)",
            [f"{code}[{k}]" for code in ("cr(year, df=2)", "cc(ALT.B, df=2)") for k in (1, 2)],
        ),
        ("poly(year, 2) + I(ALT.B**2)", ["poly(year, 2)[1]", "poly(year, 2)[2]", "I(ALT.B ** 2)"]),
    ],
)
def test_a_stored_design_codes_one_row_as_it_coded_them_all(formula, terms):
    model = model_of(formula)
    assert model.coords["sigma_term"] == terms
    np.testing.assert_allclose(model.terms["sigma"].mean(axis=0), 0, atol=1e-9)
    restored = Design.restore(json.loads(json.dumps(model.designs["sigma"].stored())), model.sample.kinds)
    np.testing.assert_allclose(restored.code(model.sample.covariates[[7]]), model.terms["sigma"][[7]], atol=1e-10)


@pytest.mark.parametrize(
    "written", [lambda x: x, lambda x: x.astype(str), lambda x: x.dt.date, lambda x: x.dt.tz_localize("UTC")]
)
def test_a_date_counts_in_years(written):
    years = model_of("day", DATA.assign(day=written(DATA["day"]))).sample.covariates[:, 0]
    assert years[:2].tolist() == pytest.approx([2001, 2001 + 17 / 365])


def test_a_categorys_own_order_sets_the_reference_level():
    data = DATA.assign(region=pd.Categorical(DATA["region"], ["west", "east", "north", "south"]))
    assert model_of("region", data).coords["sigma_term"] == ["region[north]", "region[south]"]


def test_missing_covariates_drop_their_rows_with_a_count():
    data = DATA.assign(year=DATA["year"].mask(DATA.index < 4), region=DATA["region"].mask(DATA.index.isin([3, 9])))
    with pytest.warns(DataWarning, match="5 unit"):
        assert model_of("year + region", data).sample.rows == 295


def test_covariates_are_not_taken_for_the_columns_to_fit():
    assert prepare(DATA[["year", "a", "b"]], "auto", {"covariates": {"sigma": "year"}}).names == ("a", "b")


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("yaer", OptionError, "formula of sigma, 'yaer': There is no column 'yaer'"),
        ("year + one", DataError, "'one' is constant"),
        ("C(one)", DataError, "'one' is constant"),
        ("year + region + I(2 * year + 1)", DataError, r"'I\(2 \* year \+ 1\)' is collinear with 'year'"),
        ("C(`sum insured`) * bs(year, df=4)", DataError, "more than the rows can bear"),
        ("log(year - 2000)", DataError, r"'log\(year - 2000\)' is nan where year is 199"),
        ("log(region)", OptionError, r"log\(region\)"),
        ("a", OptionError, "'a' is a column to fit"),
        ("year - 1", OptionError, "intercept"),
        ("year +", OptionError, "cannot be used"),
        ("a ~ year", OptionError, "may not hold '~ year'"),
        ("C(year)", DataError, "300 levels"),
        (3, OptionError, "A formula is text"),
    ],
)
def test_bad_terms_are_named(formula, error, message):
    with pytest.raises(error, match=message):
        model_of(formula)


@pytest.mark.parametrize("slip", ["West", "west.", "\uff57est"])
def test_levels_that_look_like_slips_are_warned_of(slip):
    with pytest.warns(DataWarning, match="count apart"):
        model_of("region", DATA.assign(region=DATA["region"].mask(DATA.index < 9, slip)))


def test_nearly_collinear_terms_are_warned_of():
    with pytest.warns(EstimateWarning, match="nearly collinear with 'year'"):
        model_of("year + I(year**2)")


@pytest.mark.parametrize(
    "formula",
    [
        "open('{path}', 'w')",
        "{{open('{path}', 'w')}}",
        "I(np.save('{path}', year))",
        "year.to_csv(region)",
        "I(year.__class__)",
        "I([year for year in year])",
        "I(lambda: 1)",
        "Q(year)",
        "log(year, out=year)",
        "I(year * 9**9**9)",
        "I(year * [1] * 99999999999)",
        "bs(year, df=10**9)",
        "poly(year, 99999)",
        "(year + noise + day)**99",
        "*".join(["year", "noise"] * 10),
    ],
)
def test_a_formula_runs_nothing_but_the_transforms(formula, tmp_path):
    with pytest.raises(OptionError):
        model_of(formula.format(path=tmp_path / "written"))
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.EstimateWarning")
@given(
    st.lists(
        st.sampled_from(
            ["year", "region", "log(", "bs(", "C(", "(", ")", "+", "*", ":", "-", "/", "2", ",", "df=", "**"]
        ),
        max_size=7,
    )
)
def test_any_text_gives_terms_or_a_clear_error(pieces):
    try:
        model = model_of(" ".join(["year +", *pieces]))
    except InputError:
        return
    assert np.isfinite(model.terms["sigma"]).all()
