"""Flags mean what the user meant, and zeros and units that no fit can bear are refused by name."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvpareto_bayes as bv
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, OptionError, collected
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.lifetimes import lifetimes_in, take_lifetimes

LAW = bv.distribution("block-basu", [1.5, 0.6, 1.0], sigma=[1, 20])
PAIRS = pd.DataFrame(LAW.rvs(300, 0), columns=["repair", "legal"])
FLAGS = PAIRS > [1.0, 15.0]
CAPPED = PAIRS.clip(upper=[1.0, 15.0], axis=1)
SPELLINGS = {
    "array": lambda flags: flags.to_numpy(),
    "frame": lambda flags: flags.iloc[::-1, ::-1],
    "frame with suffixes": lambda flags: flags.iloc[::-1, ::-1].add_suffix("_flag"),
    "dict of series": lambda flags: dict(flags.iloc[::-1, ::-1].items()),
    "data array": lambda flags: xr.DataArray(flags.iloc[::-1, ::-1]),
    "data set": lambda flags: flags.iloc[::-1, ::-1].to_xarray(),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_event_is_the_opposite_of_censored_in_every_spelling(spell):
    for given in ({"censored": spell(FLAGS)}, {"event": spell(~FLAGS)}):
        np.testing.assert_array_equal(select(CAPPED, **given).marks["censored"], FLAGS)


def test_each_column_takes_one_kind_of_flag():
    mixed = select(CAPPED, censored={"repair": FLAGS["repair"]}, event={"legal": ~FLAGS["legal"]})
    np.testing.assert_array_equal(mixed.marks["censored"], FLAGS)
    assert not select(CAPPED, event={"legal": ~FLAGS["legal"]}).marks["censored"][:, 0].any()
    with pytest.raises(OptionError, match="censored and event both speak of column 'legal'"):
        select(CAPPED, censored=FLAGS, event={"legal": ~FLAGS["legal"]})


def test_lomax_times_take_event_as_a_vector_or_a_column():
    time, flags = CAPPED["repair"], FLAGS["repair"]
    table = pd.DataFrame({"months": time, "status": ~flags})
    for sample, _ in (
        take_lifetimes(time, None, {"event": ~flags}),
        lifetimes_in(table, {"event": "status"}),
        lifetimes_in(table, {"event": {"months": "status"}}),
    ):
        np.testing.assert_array_equal(sample.censored[:, 0], flags)


@pytest.mark.parametrize(
    ("option", "name"),
    [
        *(("censored", name) for name in ("status", "repair_Event", "observed", "died", "uncensored", "not_censored")),
        *(("event", name) for name in ("censored", "is_capped", "censoring status")),
    ],
)
def test_a_flag_named_as_its_opposite_is_questioned(option, name):
    table = CAPPED.assign(**{name: np.arange(300) % 2})
    with pytest.raises(
        bv.errors.DataError, match=f"{name}.*named like.*as {'event' if option == 'censored' else 'censored'}="
    ):
        select(table, **{option: {"repair": name}})


def test_event_reaches_the_command_and_a_specification(tmp_path):
    CAPPED.assign(repair=PAIRS["repair"], status=~FLAGS["legal"]).to_csv(path := tmp_path / "claims.csv", index=False)
    flags = ["--columns", "repair", "legal", "--family", "block-basu", "--loc", "0", "--event", "legal=status"]
    (toml := tmp_path / "claims.toml").write_text(
        'format = 1\n[data]\nsource = "claims.csv"\ncolumns = ["repair", "legal"]\nevent = { legal = "status" }\n'
        '[model]\nfamily = "block-basu"\nloc = 0\n'
    )
    main(["fit", str(path), *flags, "--seed", "1", "--out", str(tmp_path / "fit.nc")])
    main(["run", str(toml), "--cores", "1", "--out", str(tmp_path / "run")])
    for file in (tmp_path / "fit.nc", *(tmp_path / "run").rglob("claims*.nc")):
        np.testing.assert_array_equal(bv.load(file)["constant_data"]["censored"], FLAGS & [False, True])
    assert file.name != "fit.nc"


def test_real_flags_are_questioned_only_when_reversed():
    eyes, claims = bv.datasets.retinopathy(), bv.datasets.loss_alae()
    for table, columns, flags in [
        (eyes, ["treated", "untreated"], eyes["treated_censored"]),
        (eyes, ["untreated", "treated"], eyes["untreated_censored"]),
        (claims, ["loss", "alae"], claims["capped"]),
    ]:
        with collected() as said:
            select(table, columns, censored={columns[0]: flags})
        assert not said
        with pytest.raises(bv.errors.DataError, match=r"largest values uncensored.*event="):
            select(table, columns, censored={columns[0]: 1 - flags.to_numpy(dtype=int)})


@pytest.mark.parametrize("decimals", [15, 2, 0])
def test_a_pile_of_zeros_is_refused_by_every_fit(decimals):
    table = (100 * PAIRS).round(decimals)
    table.loc[:60, "legal"] = 0.0
    for fit in (bv.fit, bv.mle, bv.build_model):
        with pytest.raises(DataError, match=r"'legal' is exactly zero in 6[12] of 300 rows.*threshold=0"):
            fit(table, "block-basu")
    for fit in (bv.fit_lomax, bv.mle_lomax):
        with pytest.raises(DataError, match=r"exactly zero in 6[12]"):
            fit(table["legal"])


@pytest.mark.parametrize("step", [0.05, 0.3, 1.5])
def test_zeros_that_rounding_made_are_no_pile(step):
    x = np.round(LAW.rvs(3000, 1) / [step, 20 * step]) * step
    assert (x[:, 0] == 0).mean() > 0.02
    with collected():
        assert np.isfinite(bv.mle(x, "block-basu", loc=0, scale=1, resolution=step).loglik)


@pytest.mark.parametrize("unit", [1e-98, 1e98])
def test_units_change_no_shape_or_are_refused(unit):
    def shapes(factor):
        return bv.summary(bv.fit(PAIRS * factor, "block-basu", random_seed=1)).filter(like="alpha", axis=0)

    plain, scaled = shapes(1), shapes(unit)
    assert (abs(plain["mean"] - scaled["mean"]) < 4 * np.hypot(plain["mcse"], scaled["mcse"])).all()
    for fit in (lambda x: bv.fit(x, "block-basu"), lambda x: bv.fit_lomax(x["repair"])):
        with pytest.raises(DataError, match="other units"):
            fit(PAIRS * unit**2)
