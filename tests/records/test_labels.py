"""Whatever carries labels is aligned by them, in every public function; labels that do not match are an error."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bvpareto_bayes as bv
from bvpareto_bayes.errors import InputError, OptionError, collected
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.labels import per_column

ROWS, COLUMNS, GROUPS = 80, ["repair", "legal"], ["north", "south"]
SHOCKS, ALPHA = ["common", *COLUMNS], [1.5, 0.6, 1.0]
INDEX = pd.Index([f"claim {i}" for i in range(ROWS)])
PAIRS = pd.DataFrame(bv.distribution("block-basu", ALPHA, sigma=[1, 20]).rvs(ROWS, 0), INDEX, COLUMNS)
FLAGS, CAPPED = PAIRS > [2.0, 30.0], PAIRS.clip(upper=[2.0, 30.0], axis=1)
GROUP = pd.Series(np.resize(GROUPS, ROWS), INDEX)
QUICK = {"draws": 30, "tune": 30, "chains": 1, "random_seed": 1, "progressbar": False}
CONTAINERS = {
    "series": lambda series: series,
    "dict": pd.Series.to_dict,
    "frame": lambda series: series.to_frame().T,
    "data array": pd.Series.to_xarray,
}


class Plain:
    """Gives every argument in order, without labels."""

    def columns(self, values, labels=COLUMNS):
        return values

    def rows(self, values):
        return values.to_numpy()

    def result(self, idata):
        return idata


class Shuffled:
    """Gives every argument with labels, in another order."""

    def __init__(self, seed, container):
        self.rng, self.container = np.random.default_rng(seed), CONTAINERS[container]

    def _order(self, count):
        order = self.rng.permutation(count)
        return order[::-1] if (np.diff(order) > 0).all() else order

    def columns(self, values, labels=COLUMNS):
        return self.container(pd.Series(values, labels).iloc[self._order(len(labels))])

    def rows(self, values):
        return values.iloc[tuple(map(self._order, values.shape))]

    def result(self, idata):
        sizes = idata["posterior"].sizes
        return idata.isel(shock=self._order(sizes["shock"]), margin=self._order(sizes["margin"]))


class Mislabelled(Plain):
    """Gives labels of which one is wrong."""

    def columns(self, values, labels=COLUMNS):
        return pd.Series(values, [*labels[:-1], "wrong"])

    def rows(self, values):
        return values.rename(index={INDEX[-1]: "wrong"})

    def result(self, idata):
        return idata.isel(shock=[1, 2])


@cache
def fitted():
    return bv.fit(PAIRS, "block-basu", **QUICK)


def draws(idata):
    return np.asarray(idata["posterior"]["alpha"])


def law(give):
    alpha = give.columns(ALPHA, SHOCKS)
    return bv.distribution("block-basu", alpha, mu=pd.Series([0, -1], COLUMNS), sigma=give.columns([1, 20]))


def priors(give, labels):
    return {"alpha": give.columns([bv.priors.Gamma(1 + 5 * j, 1) for j in range(len(labels))], labels)}


def fixed(give):
    return {"loc": give.columns([0, -1.0]), "scale": give.columns([1, 20.0])}


def height(model):
    return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())


CALLS = {
    "threshold": lambda give: draws(bv.fit(PAIRS, "block-basu", threshold=give.columns([0.05, 2]), **QUICK)),
    "quantile": lambda give: draws(bv.fit(PAIRS, "block-basu", threshold_quantile=give.columns([0, 0.3]), **QUICK)),
    "loc and scale": lambda give: draws(bv.fit(PAIRS, "block-basu", **fixed(give), **QUICK)),
    "resolution": lambda give: draws(bv.fit(PAIRS, "block-basu", resolution=give.columns([0.01, 1]), **QUICK)),
    "censored": lambda give: draws(bv.fit(CAPPED, "block-basu", censored=give.rows(FLAGS), **QUICK)),
    "event": lambda give: draws(
        bv.fit(CAPPED, "block-basu", event={"legal": give.rows(~FLAGS["legal"])}, caps=2, **QUICK)
    ),
    "priors": lambda give: draws(bv.fit(PAIRS, "block-basu", priors=priors(give, SHOCKS), **QUICK)),
    "mle": lambda give: bv.mle(CAPPED, "block-basu", censored=give.rows(FLAGS), **fixed(give)).loglik,
    "build_model": lambda give: height(bv.build_model(PAIRS, "block-basu", **fixed(give))),
    "fit_lomax": lambda give: draws(
        bv.fit_lomax(CAPPED["legal"], give.rows(GROUP), censored=give.rows(FLAGS["legal"]), **QUICK)
    ),
    "Lomax priors": lambda give: draws(bv.fit_lomax(PAIRS["legal"], GROUP, priors=priors(give, GROUPS), **QUICK)),
    "Lomax table": lambda give: draws(bv.fit(CAPPED[["legal"]], "lomax", event=give.rows(~FLAGS["legal"]), **QUICK)),
    "mle_lomax": lambda give: bv.mle_lomax(PAIRS["legal"], give.rows(GROUP), event=give.rows(~FLAGS["repair"])).loglik,
    "decluster": lambda give: bv.decluster(PAIRS, give.columns([1, 20]), 2)[COLUMNS],
    "distribution": lambda give: law(give).logpdf(PAIRS),
    "a law's point": lambda give: law(Plain()).sf(give.columns([1, 20])),
    "joint_exceedance": lambda give: bv.risk.joint_exceedance(fitted(), give.columns([2, 20])).median,
    "risk of a result": lambda give: bv.risk.joint_exceedance(give.result(fitted()), [2, 20]).median,
    "log likelihood of a result": lambda give: np.asarray(
        bv.add_log_likelihood(give.result(fitted()).copy())["log_likelihood"]["x"]
    ),
}


@pytest.fixture(autouse=True, scope="module")
def _short_runs_may_warn():
    with collected():
        yield


@cache
def in_order(name):
    return CALLS[name](Plain())


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
@settings(max_examples=6)
@given(seed=st.integers(0, 99), container=st.sampled_from(list(CONTAINERS)))
def test_the_order_of_labels_changes_no_answer(name, seed, container):
    np.testing.assert_allclose(CALLS[name](Shuffled(seed, container)), in_order(name), rtol=1e-9)


@pytest.mark.parametrize("name", CALLS)
def test_labels_that_do_not_match_are_named(name):
    with pytest.raises(InputError, match=r"wrong|common"):
        CALLS[name](Mislabelled())


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_batch_aligns_labels_in_each_of_its_tables(container):
    def means(give, other):
        options = {**fixed(give), "cores": 1, **QUICK}
        table = bv.fit_many({"one": PAIRS, "other": other}, "block-basu", **options)
        return table.set_index(["dataset", "parameter"])["mean"].loc["one"]

    pd.testing.assert_series_equal(means(Shuffled(0, container), PAIRS[COLUMNS[::-1]]), means(Plain(), PAIRS))


def test_a_resumed_batch_notices_that_only_the_labels_changed(tmp_path):
    def means(labels, out):
        scale = pd.Series([1, 20], labels)
        return bv.fit_many([PAIRS], "block-basu", loc=0, scale=scale, cores=1, out=out, **QUICK)["mean"]

    means(COLUMNS, tmp_path)
    pd.testing.assert_series_equal(means(COLUMNS[::-1], tmp_path), means(COLUMNS[::-1], None))


def test_positions_serve_where_there_are_no_labels():
    assert per_column("loc", pd.Series([1, 2]), COLUMNS).tolist() == [1, 2]
    assert per_column("loc", xr.DataArray([1, 2]), COLUMNS).tolist() == [1, 2]
    assert per_column("loc", pd.DataFrame([[1, 2, 3]]).max(), ["x3", "x1"], spare=["x2"]).tolist() == [3, 1]
    np.testing.assert_array_equal(select(CAPPED.to_numpy(), censored=FLAGS).marks["censored"], FLAGS)


def test_a_summary_of_the_whole_table_serves_for_some_of_its_columns():
    wide = PAIRS.assign(age=1.0)
    idata = bv.fit(wide, "block-basu", columns=COLUMNS[::-1], threshold=wide.quantile(0.2), **QUICK)
    assert len(idata["observed_data"]["x"]) == (PAIRS.quantile(0.2) < PAIRS).all(axis=1).sum()


def test_a_file_s_rows_have_the_labels_that_read_table_gives(tmp_path):
    CAPPED.to_csv(path := tmp_path / "claims.csv", index=False)
    flags = (bv.read_table(path) == [2, 30]).iloc[::-1]
    np.testing.assert_array_equal(select(path, censored=flags).marks["censored"], FLAGS)


def test_rows_that_cannot_be_matched_are_refused():
    twice, flags = CAPPED.set_axis([0, 1] * 40), FLAGS.set_axis([0, 1] * 40)
    np.testing.assert_array_equal(select(twice, censored=flags).marks["censored"], FLAGS)
    for data, censored in [(twice, flags[::-1]), (CAPPED[:40], FLAGS["legal"]), (CAPPED, FLAGS.reset_index(drop=True))]:
        with pytest.raises(OptionError, match="to_numpy"):
            select(data, censored={"legal": censored} if censored.ndim == 1 else censored)
    with pytest.raises(InputError, match="indexes"):
        select({"repair": PAIRS["repair"], "legal": PAIRS["legal"][::-1], "age": [1] * ROWS}, COLUMNS)
