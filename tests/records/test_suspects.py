import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.batch.specifications import load_model
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.suspects import refuse_codes, refuse_piles

RNG = np.random.default_rng(0)
SEA = pd.DataFrame(RNG.exponential(size=(600, 2)) + RNG.exponential(size=(600, 1)), columns=["wave", "wind"])
LOSSES = np.rint(300 * RNG.pareto(1.2, 3000))


def said(values):
    try:
        refuse_codes(np.asarray(values, dtype=float), "a")
    except DataError as error:
        return str(error)
    return ""


def coded(code, column="wave", table=SEA):
    return table.assign(**{column: table[column].astype(type(code)).mask(table.index % 40 == 0, code)})


def suggested(message):
    """The argument and the flag that a message suggests."""
    argument, flag = re.search(r"na_values=(.*?) \((--na-values.*?)\)[.;]", str(message)).groups()
    return ast.literal_eval(argument), shlex.split(flag)


@given(
    st.sampled_from([99, 99.9, 99.99, 999, 999.9, 9999, 99999, -9.9, -99, -999, -9999, -32768, 1e20, 9.96921e36]),
    st.integers(1, 2000),
    st.sampled_from([np.float32, np.float64]),
)
def test_a_code_far_from_the_rest_is_quoted_with_its_count(code, count, dtype):
    message = said(np.r_[SEA["wave"], [code] * count, np.nan].astype(dtype))
    assert f"in {count:,} row" in message
    assert suggested(message)[0] == {"a": [code]}


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (np.r_[LOSSES, -999], [-999]),
        (np.r_[LOSSES, [9999] * 60], [9999]),
        (np.r_[np.arange(0, 86, 0.5), [99.9] * 5], [99.9]),
        (np.r_[np.arange(950, 1050), 99], [99]),
        (np.r_[SEA["wave"], 99, 999, -999], [99, 999, -999]),
        ([99] * 9, [99]),
    ],
    ids=["by sign", "within a heavy tail", "after a gap", "below", "several", "alone"],
)
def test_codes_are_found_wherever_they_stand_apart(values, codes):
    assert suggested(said(values))[0] == {"a": codes}


@pytest.mark.parametrize(
    "values",
    [
        LOSSES,
        np.minimum(LOSSES, 999),
        np.r_[LOSSES, [1e6] * 30, [1e8] * 30],
        np.arange(1000) % 100,
        np.minimum(np.arange(1000) % 130, 99),
        np.round(RNG.normal(0, 4, 5000), 1),
    ],
    ids=["heavy tail", "cap at 999", "policy limits", "percentages", "top-coded ages", "temperatures"],
)
def test_true_values_and_caps_raise_no_alarm(values):
    assert said(values) == ""


@pytest.mark.parametrize("name", bv.datasets.NAMES)
def test_the_bundled_data_raise_no_alarm(name):
    assert {said(column) for _, column in bv.datasets.load(name).select_dtypes("number").items()} == {""}


def test_a_cap_that_is_declared_is_no_code():
    table = coded(99.0)
    assert select(table, censored={"wave": table["wave"] == 99}).marks["censored"].sum() == 15


@pytest.mark.parametrize("family", ["gaussian", "block-basu", "lomax"])
def test_a_fit_refuses_a_code_and_takes_it_as_missing_or_as_real(family):
    table, options = coded(999.0), {"columns": ["wave"]} if family == "lomax" else {}
    with pytest.raises(DataError, match=r"999 in 15 row.*na_values='none'") as caught:
        prepare(table, family, options)
    sample = prepare(table, family, options | {"na_values": suggested(caught.value)[0]}).sample
    np.testing.assert_array_equal(sample.observed(0), SEA["wave"][SEA.index % 40 > 0])
    assert prepare(table, family, options | {"na_values": "none"}).sample.values.max() == 999


def test_an_array_takes_codes_by_position():
    assert select(coded(-999.0).to_numpy(), na_values={0: -999}, missing="drop").missing == 15


def test_a_covariate_is_looked_at_too():
    table, options = coded(-9999.0, "depth", SEA.assign(depth=SEA["wind"] + 3)), {"covariates": {"sigma": "depth"}}
    with pytest.raises(bv.errors.DataError, match="'depth' holds -9999 in 15 row"):
        select(table, **options)
    assert select(table, na_values=-9999, **options).missing == 15
    table["depth"] = np.where(table.index < 500, "MM", (table.index % 7).astype(str))
    with pytest.raises(DataError, match=r"'MM'.* 500 row.*na_values"):
        select(table, **options)
    assert select(table, na_values="MM", **options).marks["kinds"][0].kind == "number"


def test_a_code_is_no_storm():
    table = coded(99.0).assign(step=SEA.index)
    with pytest.raises(bv.errors.DataError, match=r"99 in 15 row.*na_values"):
        bv.decluster(table, 6, 2, time="step")
    events = bv.decluster(table, 6, 2, time="step", na_values=[99])
    assert events["wave"].max() == SEA["wave"][SEA.index % 40 > 0].max()
    assert events.attrs["steps"] == 600


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999.0, "MM", "-", "--"])
def test_the_flag_that_a_message_suggests_works(tmp_path, capsys, code):
    coded(code).to_csv(path := tmp_path / "sea.csv", index=False)
    with pytest.raises(DataError) as caught:
        select(path)
    argument, flag = suggested(caught.value)
    assert select(path, na_values=argument, missing="drop").missing == 15
    assert main(["mle", str(path), "--family", "gaussian", "--threshold", "3", "--missing", "drop", *flag]) == 0
    assert "585 rows" in capsys.readouterr().out


def test_codes_with_and_without_columns_cannot_be_mixed(capsys):
    assert main(["mle", "loss_alae", "--na-values", "99", "loss=999"]) == 2
    assert "--na-values takes" in capsys.readouterr().err


@pytest.mark.parametrize("codes", ["MM", ["MM", 99], {"wave": ["MM"]}])
def test_a_specification_and_a_batch_take_codes(tmp_path, codes):
    coded("MM").assign(site=SEA.index // 300).to_csv(path := tmp_path / "sea.csv", index=False)
    options = load_model({"data": {"source": str(path), "na_values": codes}, "model": {"family": "gaussian"}}).options
    table = bv.fit_many(
        path, by="site", threshold=3, missing="drop", cores=1, random_seed=0, progressbar=False, **options
    )
    assert table.groupby("dataset")["rows"].first().tolist() == [292, 293]


@pytest.mark.parametrize("code", [99, "MM"])
def test_a_code_for_the_column_that_splits_a_batch_is_a_missing_label(code):
    table = SEA.assign(site=np.array([1, 2, code], dtype=type(code))[SEA.index % 3])
    options = {"columns": "wave", "threshold": 3, "cores": 1, "random_seed": 0, "progressbar": False}
    found = bv.fit_many(table, "tail", by="site", na_values={"site": code}, **options)
    assert found.groupby("dataset")["rows"].first().to_dict() == {"(missing)": 200, "1": 200, "2": 200}


@pytest.mark.parametrize("code", [99, "MM"])
def test_a_lomax_group_takes_a_code_only_by_name(code):
    table = SEA.assign(site=np.array([1, 2, code], dtype=type(code))[SEA.index % 3])
    options = {"columns": ["wave", "site"]}
    assert prepare(table, "lomax", options | {"na_values": [code]}).names == ("1", "2", str(code))
    model = prepare(table, "lomax", options | {"na_values": {"site": code}})
    assert (model.names, model.sample.rows) == (("1", "2"), 400)
    assert "200 unit" in model.notes[0]


def test_a_deductible_that_is_added_to_losses_from_the_ground_up_is_refused():
    table = pd.DataFrame({"loss": LOSSES + 1, "deductible": np.resize([50.5, 5000.5], len(LOSSES))})
    options = {"columns": "loss", "truncated": "deductible"}
    with pytest.raises(DataError, match="within their deductibles, leave those rows out"):
        prepare(table, "tail", options)
    added = table.assign(loss=table["loss"] + table["deductible"])
    with pytest.raises(DataError, match=r"entry point is 5000\.5 crowd"):
        prepare(added, "tail", options)
    assert prepare(added, "tail", options | {"caps": "none"}).sample.rows == len(table)


@pytest.mark.parametrize("law", [stats.lomax(1.2, scale=3), stats.lognorm(1.5), stats.weibull_min(2, scale=5)])
def test_values_that_are_independent_of_their_entry_points_do_not_crowd(law):
    for seed in range(100):
        rng = np.random.default_rng(seed)
        entries = rng.choice(law.isf([0.9, 0.5, 0.2]), (400, 1))
        values = law.isf(rng.random(entries.shape) * law.sf(entries))
        assert refuse_piles(Sample(values, ("loss",), truncated=entries), {}) is None
