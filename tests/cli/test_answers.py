"""``risk``, ``check`` and ``compare`` say what the functions do, and a question is one thing however it is written."""

import inspect
import json

import numpy as np
import pandas as pd
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataWarning, OptionError
from bvpareto_bayes.questions import QUESTIONS
from tests.analysis import cases

LEVELS = {"loss": 5e5, "alae": 1e5}
WRITTEN = [
    ("--joint loss=5e5 alae=1e5", "joint = {loss = 5e5, alae = 1e5}", lambda r: bv.risk.joint_exceedance(r, LEVELS)),
    ("--any loss=5e5 alae=1e5", "any = [5e5, 1e5]", lambda r: bv.risk.any_exceedance(r, LEVELS)),
    (
        "--conditional alae=1e5 --given loss=5e5",
        "conditional = {alae = 1e5}\ngiven = {loss = 5e5}",
        lambda r: bv.risk.conditional_exceedance(r, {"alae": 1e5}, {"loss": 5e5}),
    ),
    (
        "--return-level loss 50 --rate 12",
        "return_level = ['loss', 50]\nrate = 12",
        lambda r: bv.risk.return_level(r, "loss", 50, rate=12),
    ),
    (
        "--layer 5e5 1e6 --draws 50",
        "layer = [5e5, 1e6]\ndraws = 50",
        lambda r: bv.risk.layer_cost(r, 5e5, 1e6, draws=50),
    ),
    (
        "--value-at-risk 0.9 --columns alae",
        "value_at_risk = 0.9\ncolumns = ['alae']",
        lambda r: bv.risk.value_at_risk(r, 0.9, columns="alae"),
    ),
    ("--tail-index", "tail_index = true", bv.risk.tail_index),
]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    bv.save(cases.claims(), path := tmp_path_factory.mktemp("results") / "claims.nc")
    return str(path)


def printed(capsys, *words, status=0):
    assert main([*map(str, words), "--json"]) == status
    return json.loads(capsys.readouterr().out)


def test_every_risk_function_is_a_question_with_its_own_arguments():
    asked = {question.function: question for question in QUESTIONS.values()}
    assert set(asked) == set(bv.risk.__all__) - {"Answer", "ask", "table", "posterior_predictive", "return_curve"}
    for name, question in asked.items():
        own = inspect.signature(getattr(bv.risk, name)).parameters.keys() - {"idata", "random_seed", "at", "prob"}
        assert own == {*question.arguments, *question.takes}


@pytest.mark.parametrize(("flags", "toml", "function"), WRITTEN)
def test_flags_and_toml_give_the_functions_answer(flags, toml, function, saved, tmp_path, capsys):
    (tmp_path / "asked.toml").write_text(f"[[questions]]\n{toml}")
    expected = function(cases.claims())
    for words in (flags.split(), ["--questions", tmp_path / "asked.toml"]):
        (found,) = printed(capsys, "risk", saved, *words, "--prob", 0.8)
        assert [found[key] for key in ("question", "conditional")] == [expected.name, expected.conditional]
        assert [found[key] for key in ("median", "lower", "upper")] == [expected.median, *expected.interval(0.8)]


def test_covariates_are_set_by_a_flag_or_a_key(tmp_path, capsys):
    bv.save(cases.trend(), path := tmp_path / "trend.nc")
    (tmp_path / "asked.toml").write_text("[[questions]]\nquantile = ['a', 0.9]\nat = {year = 2015, region = 'south'}")
    expected = bv.risk.quantile(cases.trend(), "a", 0.9, at={"year": 2015, "region": "south"})
    for words in (
        ["--quantile", "a", "0.9", "--at", "year=2015", "--at", "region=south"],
        ["--questions", tmp_path / "asked.toml"],
    ):
        (found,) = printed(capsys, "risk", path, *words)
        assert (found["question"], found["median"]) == (expected.name, expected.median)


def test_a_level_is_asked_for_as_it_is_written(tmp_path, capsys):
    table = pd.DataFrame({"time": cases.rows("block-basu")[:, 0], "code": pd.Categorical(["01", "1", "1.10"] * 100)})
    idata = bv.fit(table, "lomax", columns="time", covariates={"sigma": "code"}, **cases.RUN)
    bv.save(idata, path := tmp_path / "codes.nc")
    for code in ("01", "1", "1.10"):
        (found,) = printed(capsys, "risk", path, "--mean", "--at", f"code={code}")
        assert found["question"].endswith(f"code = {code}")


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("--value-at-risk 0.9 --return-level loss 50 --rate 3", "--rate"),
        ("--joint loss=5e5 alae=1e5 --mean --columns loss", "--columns"),
        ("--joint loss=5e5 --conditional loss=5e5 --given alae=1e5", "--given"),
        ("--tail-index --kendall-tau --draws 20", "--draws"),
        ("--value-at-risk 0.9 --conditional loss=5e5 --given alae=1e5", "--given"),
    ],
)
def test_a_flag_that_a_question_ignores_is_pointed_out_beside_that_answer(words, flag, saved, capsys):
    found = printed(capsys, "risk", saved, *words.split())
    assert [f"It ignores {flag}, which applies only to" in " ".join(each["notes"]) for each in found] == [True, False]


@pytest.mark.slow
def test_an_ignored_flag_is_pointed_out_in_a_table_and_a_report(saved, tmp_path, capsys):
    (tmp_path / "asked.toml").write_text("[[questions]]\nreturn_level = ['loss', 50]\nrate = 12")
    words = [saved, "--tail-index", "--questions", str(tmp_path / "asked.toml"), "--rate", "3"]
    assert main(["risk", *words]) == main(["report", *words, "--out", str(tmp_path / "page.html")]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "page.html").read_text()):
        assert all(part in text for part in ("periods of 12", "--rate, since the file sets", "--rate, which applies"))


def test_a_setting_that_has_no_effect_is_pointed_out():
    at = {"year": 2015, "region": "south"}
    plain, extra = bv.risk.ask(cases.trend(), [{"quantile": ["a", 0.9], "at": at | more} for more in ({}, {"age": 3})])
    assert set(extra.notes) - set(plain.notes) == {"It ignores 'age' in at, which no formula of the fit names."}


def test_a_study_says_that_it_ignores_questions():
    model = {"simulate": {"family": "block-basu", "alpha": [2, 1, 1], "rows": 50}, "questions": [{"mean": True}]}
    with pytest.warns(DataWarning, match="ignores the questions"):
        bv.study(model | {"model": {"loc": 0, "scale": 1}}, replications=1, **cases.RUN)


def test_answers_come_in_the_order_asked_with_their_conditions(saved, capsys):
    assert main(["risk", saved, "--tail-index", "--joint", "loss=5e5", "alae=1e5", "--quantile", "loss", "0.5"]) == 0
    text, joint = capsys.readouterr().out, bv.risk.joint_exceedance(cases.claims(), LEVELS)
    parts = [
        "tail index",
        joint.name,
        "over all rows",
        f"{joint.unconditional.median:.4g}",
        "quantile",
        "conditional on",
    ]
    assert sorted(parts, key=text.index) == parts
    usual = printed(capsys, "risk", saved)
    assert [each["question"][:2] for each in usual] == ["Th"] * 4 + ["P("] * 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--joint los=5", "Did you mean 'loss'"),
        ("--joint 5", "NAME=VALUE"),
        ("--layer 1,000 5", "needs a number"),
        ("--conditional loss=5", "needs given"),
        ("--mean --rate 2", "applies only to --return-level"),
        ("--mean --columns loss --mean --columns alae", "give it once"),
        ("--questions none.toml", "no file"),
    ],
)
def test_a_bad_question_is_named(words, message, saved, capsys):
    assert main(["risk", saved, *words.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "asked",
    ["mean", {}, {"layr": [1, 2]}, {"layer": 1}, {"mean": False}, {"mean": True, "rate": 1}, {"quantile": [0, "a"]}],
)
def test_a_malformed_question_is_refused_before_any_fit(asked):
    with pytest.raises(OptionError):
        bv.fit_many(["none.csv"], questions=[asked])


@pytest.mark.slow
def test_the_status_of_check_is_its_verdict(saved, tmp_path, capsys):
    found = printed(capsys, "check", saved, "--seed", 3)
    assert [row["p_value"] for row in found["checks"]] == bv.check(cases.claims(), random_seed=3).table[
        "p_value"
    ].tolist()
    bv.save(cases.altered(cases.claims(), alpha=9.0), tmp_path / "wrong.nc")
    assert printed(capsys, "check", tmp_path / "wrong.nc", status=1)["faults"]


@pytest.mark.slow
def test_compare_ranks_files(saved, tmp_path, capsys):
    worse = cases.altered(cases.claims(), sigma=cases.claims().posterior["sigma"].values * 1.2)
    bv.save(worse, tmp_path / "worse.nc")
    found = printed(capsys, "compare", tmp_path / "worse.nc", saved, "--method", "loo")
    assert [model["name"] for model in found["models"]] == ["claims", "worse"]
    assert main(["compare", saved, saved]) == 2


def test_a_batch_answers_for_every_data_set_and_outlives_a_bad_question(tmp_path, capsys):
    table = pd.DataFrame(cases.rows("block-basu"), columns=["a", "b"]).assign(site=np.repeat(["n", "s"], 150))
    table.to_csv(tmp_path / "rows.csv", index=False)
    (model := tmp_path / "m.toml").write_text(
        "[data]\nsource = 'rows.csv'\nby = 'site'\ncolumns = ['a', 'b']\n[model]\nloc = 0\nscale = 1\n"
        "[[questions]]\njoint = {a = 1, b = 2}\nname = 'both'\n"
    )
    assert main(["run", str(model), "--out", str(tmp_path / "out"), "--cores", "1", "--seed", "1"]) == 0
    written = pd.read_csv(tmp_path / "out" / "answers.csv")
    assert written[["dataset", "question"]].values.tolist() == [["m-n", "both"], ["m-s", "both"]]
    expected = bv.risk.joint_exceedance(bv.load(tmp_path / "out" / "m-s.nc"), [1, 2])
    assert written["median"][1] == pytest.approx(expected.median)

    options = {"by": "site", "columns": ["a", "b"], "loc": 0, "scale": 1, "out": tmp_path / "many", **cases.RUN}
    with pytest.warns(DataWarning, match="2 failed"):
        found = bv.fit_many(table, questions=[{"quantile": ["c", 0.5]}, {"quantile": ["a", 0.5]}], **options)
    assert found["median"].isna().tolist() == [True, False] * 2
    assert "Unknown column 'c'" in found["message"][0]
    assert (tmp_path / "many" / "n.nc").is_file()
    assert bv.fit_many(table, questions=model, **options)["question"].tolist() == ["both"] * 2
