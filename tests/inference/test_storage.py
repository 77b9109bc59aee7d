import json
from itertools import product
from pathlib import Path
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import InputError, collected
from bvpareto_bayes.inference import results
from bvpareto_bayes.models import registry
from bvpareto_bayes.support import compat
from tests.models.tails.cases import RUN, rows
from tests.support import CLAIMS, example

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def claims():
    return bv.fit(**CLAIMS, censored={"loss": "capped"}, random_seed=2**70)


def test_a_result_comes_back_whole_and_opens_in_plain_arviz(claims, tmp_path):
    bv.save(claims, path := tmp_path / "new" / "claims.nc")
    loaded = bv.load(path)
    assert type(loaded) is type(claims)
    assert loaded.attrs == claims.attrs
    for name, group in compat.groups_of(claims).items():
        xr.testing.assert_identical(compat.groups_of(loaded)[name], group)
    bv.save(loaded, path)
    pd.testing.assert_frame_equal(bv.summary(az.from_netcdf(path)), bv.summary(claims))


def test_a_tie_line_comes_back_with_its_ties(tmp_path):
    idata = bv.fit(pd.DataFrame(example("marshall-olkin").rvs(100, 0), columns=["común/€", "common"]), random_seed=1)
    bv.save(idata, tmp_path / "tied.nc")
    before, after = (results.model_of(each) for each in (idata, bv.load(tmp_path / "tied.nc")))
    p = Fitted.of(idata).law
    np.testing.assert_array_equal(after.pointwise(p), before.pointwise(p))
    assert after.priors == before.priors
    assert bv.summary(idata).index.is_unique


def test_a_failed_save_leaves_the_old_file(claims, tmp_path):
    bv.save(claims, path := tmp_path / "claims.nc")
    old, groups = path.read_bytes(), compat.groups_of(claims)
    with pytest.raises(TypeError):
        bv.save(groups | {"posterior": groups["posterior"].assign_attrs(bad=object())}, path)
    assert path.read_bytes() == old
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("label", ["a\0z", "a\udce9"])
def test_a_label_that_netcdf_cannot_hold_is_named(label, claims, tmp_path):
    groups = compat.groups_of(claims)
    with pytest.raises(InputError, match="Rename that column or level"):
        bv.save(groups | {"posterior": groups["posterior"].assign_coords(margin=[label, "b"])}, tmp_path / "fit.nc")
    assert not list(tmp_path.iterdir())


def test_a_replaced_file_keeps_its_mode_and_is_read_afresh(claims, tmp_path):
    groups = compat.groups_of(claims)
    bv.save(groups | {"posterior": groups["posterior"].isel(draw=slice(9))}, path := tmp_path / ("雨" * 82 + ".nc"))
    path.chmod(0o640)
    with xr.open_datatree(path, engine="h5netcdf"):
        bv.save(claims, path)
        xr.testing.assert_identical(compat.groups_of(bv.load(path))["posterior"], groups["posterior"])
    assert path.stat().st_mode & 0o777 == 0o640
    with pytest.raises(InputError, match="Choose another name"):
        bv.save(claims, tmp_path / ("雨" * 99))


def test_files_that_are_no_results_are_named(claims, tmp_path):
    groups = compat.groups_of(claims)
    bv.save(groups | {"posterior": groups["posterior"].assign_attrs(format_version=99)}, tmp_path / "future.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "future.nc").read_bytes()[:5000])
    for name, message in (("future.nc", "format 99"), ("cut.nc", "damaged"), ("none.nc", "no file")):
        with pytest.raises(InputError, match=message):
            bv.load(tmp_path / name)


@pytest.mark.parametrize("path", sorted(STORED.glob("format-*.nc")), ids=lambda path: path.stem)
def test_stored_formats_still_open_whole(path):
    idata = bv.load(path)
    expected = pd.read_csv(STORED / "expected.csv", index_col="file").loc[path.name]
    heights = next(iter(bv.add_log_likelihood(idata)["log_likelihood"].data_vars.values()))
    assert bv.summary(idata)["mean"].sum() == pytest.approx(expected["summed_means"], rel=1e-12)
    assert float(heights.sum("row").mean()) == pytest.approx(expected["log_likelihood"], rel=1e-9)


def test_a_stored_dated_fit_keeps_its_years():
    idata = bv.load(STORED / "format-4-dated.nc")
    assert Fitted.of(idata).sample.calendar.years == pytest.approx(540 * 4 / 365.25, abs=0.02)
    with collected():
        assert bv.risk.return_level(idata, "a", 100, at={"date": 2003}).name == "The 100-year level of a at date = 2003"


def test_a_stored_book_keeps_its_exposure_and_its_money():
    with collected():
        found = bv.risk.layer_cost(bv.load(STORED / "format-7-book.nc"), 300, 500, annual=True, at={"line": "fire"})
    assert found.name.endswith("at line = fire and year = 2025 and exposure = 100")
    assert (found.median, found.observed) == pytest.approx((1453.15, 1404.85), rel=1e-4)


def test_a_stored_region_keeps_its_field():
    at = {"site": None, "area": 120, "east": 80, "north": 60}
    found = bv.risk.return_level(bv.load(STORED / "format-7-region.nc"), "flow", 100, at=at)
    assert found.median == pytest.approx(43.4253, rel=1e-4)


def without(idata, *records):
    """The result as an earlier release might have left it."""
    groups = compat.groups_of(idata)
    posterior = groups["posterior"].copy(deep=True)
    if "model" not in posterior:
        posterior["model"] = groups["sample_stats"]["model"].copy()
    specification = {key: x for key, x in json.loads(posterior.attrs["specification"]).items() if key not in records}
    posterior.attrs |= {
        "specification": json.dumps(specification),
        "format_version": min(posterior.attrs["format_version"], 5),
    }
    for attrs, name in product((posterior.attrs, posterior["model"].attrs), records):
        attrs.pop(name, None)
    return groups | {"posterior": posterior}


def reordered():
    return mock.patch.object(registry, "COPULAS", registry.COPULAS[::-1])


def answers(idata):
    return Fitted.of(idata).law.logsf(np.array([20.0, 100.0]))


RECORDS = ("families", "model_probabilities", "flag_meanings")


@pytest.mark.slow
@pytest.mark.parametrize("kept", RECORDS)
def test_an_average_finds_its_families_by_name_in_any_record_of_them(kept):
    with reordered(), collected():
        idata = bv.fit(rows(size=200), "tail", threshold_quantile=0.7, draws=100, **RUN)
        expected, names = answers(idata), list(registry.COPULAS)
    older = without(idata, *(name for name in RECORDS if name != kept))
    assert [each.name for each in results.model_of(older).alternatives()] == names != list(registry.COPULAS)
    np.testing.assert_array_equal(answers(older), expected)
    with mock.patch.dict(registry.FAMILIES), pytest.raises(InputError, match="'frank', which this release lacks"):  # noqa: PT012
        del registry.FAMILIES["frank"]
        answers(older)


@pytest.mark.parametrize("lost", [(), RECORDS])
def test_a_released_average_keeps_its_answers_when_the_list_of_families_changes(lost):
    expected = Fitted.of(idata := bv.load(STORED / "format-2-tail.nc")).pointwise()
    with reordered():
        np.testing.assert_array_equal(Fitted.of(without(idata, *lost)).pointwise(), expected)


def test_every_format_has_a_stored_file():
    assert {path.stem.split("-")[1] for path in STORED.glob("format-*.nc")} == {
        str(n + 1) for n in range(results.FORMAT)
    }
