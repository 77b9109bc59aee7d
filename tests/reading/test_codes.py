import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.cells import without_codes
from bvpareto_bayes.reading.files import read_table

CODED = pd.DataFrame({"wave": [99.0, 1.5, -999.9, 2.5], "bearing": [999, 99, 270, 10]})
CLEAN = pd.DataFrame({"wave": [np.nan, 1.5, np.nan, 2.5], "bearing": [np.nan, 99, 270, 10]})
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "txt": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_codes_by_column_are_missing_in_that_column_only(tmp_path, suffix):
    WRITERS[suffix](CODED, path := tmp_path / f"buoy.{suffix}")
    assert_frame_equal(read_table(path, na_values={"Wave": ["99.00", -999.9], 1: 999}), CLEAN)
    assert read_table(path, na_values=99).isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize("dtype", ["float32", "Float64", "double[pyarrow]", object, str, "category"])
def test_a_code_is_found_in_any_type_and_the_table_is_not_changed(dtype):
    table = CODED.astype({"wave": dtype})
    assert without_codes(table, [99, -999.9])["wave"].isna().tolist() == [True, False, True, False]
    assert table.notna().all(axis=None)


def test_a_code_is_not_confused_with_its_neighbour_in_single_precision():
    table = pd.DataFrame({"loss": [99_999_999, 100_000_000]})
    assert without_codes(table, 99_999_999)["loss"].isna().tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("code", ["MM", "-", "kA"])
@given(gone=st.lists(st.tuples(st.booleans(), st.booleans()), max_size=30))
def test_a_word_may_stand_for_any_share_of_the_numbers(tmp_path_factory, code, gone):
    gone = np.array([*gone, *[(False, False)] * 3])
    values = np.arange(gone.size).reshape(-1, 2) + 0.5
    cells = np.where(gone, code, np.char.replace(values.astype(str), ".", ","))
    rows = (f"{day:%Y-%m-%d};{a};{b}\n" for day, (a, b) in zip(pd.date_range("2020", periods=40), cells, strict=False))
    (path := tmp_path_factory.mktemp("codes") / "buoy.txt").write_text("day;MM;wind\n" + "".join(rows))
    np.testing.assert_array_equal(read_table(path, na_values=code)[["MM", "wind"]], np.where(gone, np.nan, values))


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_text_keeps_every_code_as_written(tmp_path, suffix):
    table = pd.DataFrame({"region": ["NA", "007", None, "999", "null"], "loss": [1.5, 999, 2, 3, 4]})
    WRITERS[suffix](table, path := tmp_path / f"claims.{suffix}")
    found = read_table(path, text="Region", na_values=999)
    assert found["region"].fillna("").tolist() == ["NA", "007", "", "999", "null"]
    assert found["loss"].isna().sum() == 1
    assert read_table(path, text="region", na_values={"region": "NA"})["region"].isna().sum() == 2


@pytest.mark.parametrize("codes", [{"height": 99}, [[99]], True, {"wave": None}])
def test_bad_codes_are_named(codes):
    with pytest.raises(OptionError, match="na_values"):
        without_codes(CODED, codes)


def test_the_word_none_is_no_code_for_a_label_of_that_name():
    assert without_codes(pd.DataFrame({"cover": ["none", "full"]}), "none")["cover"].tolist() == ["none", "full"]
