import datetime
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import as_flags, find_column
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.support import limits

VALUES = np.array([[1.0, 2.0], [np.nan, 4.0], [5.0, 6.0]])
COLUMNS = {"a": [1, None, 5], "b": [2, 4, 6]}
FRAME = pd.DataFrame(COLUMNS)
UNNAMED = {
    "array": VALUES,
    "float32": VALUES.astype("f4"),
    "big-endian": VALUES.astype(">f8"),
    "objects": VALUES.astype(object),
    "masked": np.ma.masked_equal([[1, 2], [-9, 4], [5, 6]], -9),
    "rows": [[1, 2], (None, 4), np.array([5, 6])],
    "strings": [["1", "2"], ["", "4"], [" 5.0", "6e0"]],
    "pandas": pd.DataFrame(VALUES),
    "DataArray": xr.DataArray(VALUES),
}
NAMED = {
    "dict": COLUMNS,
    "decimals": {"a": [Decimal(1), None, Decimal(5)], "b": range(2, 8, 2)},
    "series": {"a": pd.Series([1, 5], index=[0, 2]), "b": pd.Series([2, 4, 6])},
    "records": FRAME.to_dict("records"),
    "structured": FRAME.to_records(index=False),
    "pandas": FRAME,
    "nullable": FRAME.astype("Int64"),
    "arrow": FRAME.astype("double[pyarrow]"),
    "categories": FRAME.astype("category"),
    "labelled": FRAME.assign(group=list("xyz"), day=pd.date_range("2020", periods=3)),
    "polars": pl.DataFrame(COLUMNS),
    "lazy": pl.LazyFrame(COLUMNS),
    "Dataset": FRAME.to_xarray(),
    "stacked": FRAME.to_xarray().to_dataarray(),
}


@pytest.mark.parametrize(
    ("data", "names"),
    [pytest.param(data, ("x1", "x2"), id=name) for name, data in UNNAMED.items()]
    + [pytest.param(data, ("a", "b"), id=name) for name, data in NAMED.items()],
)
def test_every_container_gives_the_same_selection(data, names):
    chosen = select(data, missing="drop")
    assert (chosen.values.tolist(), chosen.columns, chosen.missing) == ([[1, 2], [5, 6]], names, 1)
    assert chosen.values.dtype == np.float64
    assert chosen.values.flags.f_contiguous
    assert chosen.where(1) == "row 2"
    assert not chosen.marks


def test_the_callers_data_are_neither_shared_nor_changed():
    array = np.ones((4, 2), order="F")
    frame = pd.DataFrame(array, copy=False)
    for data in (array, frame):
        select(data).values[:] = 0
    assert (array == 1).all()
    assert frame.columns.tolist() == [0, 1]


def test_a_file_comes_before_a_bundled_set_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(as_table("loss_alae", {"sep": None})) == 1500
    (tmp_path / "loss_alae").write_text("a,b\n1,2\n")
    assert len(as_table("loss_alae")) == 1


def test_columns_are_found_by_label_then_loosely_then_by_position():
    table = pd.DataFrame(columns=["loss", "Loss", " ALAE ", "0"])
    found = [find_column(table, name) for name in ("Loss", "alae", "0", 1, "2")]
    assert found == ["Loss", " ALAE ", "0", "Loss", " ALAE "]
    for name, message in [("LOSS", "several"), ("cost", "'loss', 'Loss'"), (4, "no column")]:
        with pytest.raises(OptionError, match=message):
            find_column(table, name)


@pytest.mark.parametrize(
    "cell",
    ["abc", "1,5", "1_0", True, datetime.date(2020, 1, 1), np.inf, 10**400, [1]],
    ids=lambda cell: str(cell)[:10],
)
def test_a_cell_that_is_no_finite_number_is_named(cell):
    with pytest.raises(DataError, match=r"'x2' .* row 1"):
        select([[1, 2], [3, cell], [5, 6]])


@pytest.mark.parametrize("column", [[True, False], [1j, 2j], pd.date_range("2020", periods=2), ["x", "y"]])
def test_a_column_of_another_type_is_refused(column):
    with pytest.raises(DataError, match=r"'b' .* row 0"):
        select({"a": [1, 2], "b": column}, ["a", "b"])


ONE_COLUMN = {
    "series": (FRAME["a"], None, "a"),
    "nameless series": (pd.Series(VALUES[:, 0]), None, "x1"),
    "vector": (VALUES[:, 0], None, "x1"),
    "list": (COLUMNS["a"], None, "x1"),
    "polars": (pl.Series("a", COLUMNS["a"]), None, "a"),
    "DataArray": (FRAME["a"].to_xarray(), None, "a"),
    "beside dates and labels": (NAMED["labelled"].drop(columns="b"), None, "a"),
    "beside dates": (FRAME.assign(b=["2020-01-01", "2020-01-02", "2020-01-03"]), None, "a"),
    "a name": (FRAME, "a", "a"),
    "a list of one name": (FRAME, ["a"], "a"),
}


@pytest.mark.parametrize(("data", "columns", "name"), ONE_COLUMN.values(), ids=ONE_COLUMN)
def test_one_column_can_be_selected(data, columns, name):
    chosen = select(data, columns)
    assert (chosen.values.tolist(), chosen.columns, chosen.missing) == ([[1], [5]], (name,), 1)


def test_a_second_column_that_text_has_spoilt_is_not_passed_over():
    with pytest.raises(DataError, match="'b' holds 'oops'"):
        select(FRAME.assign(b=["oops", "oops", 3]))


def test_an_infinity_in_an_array_is_named():
    with pytest.raises(DataError, match=r"'x1' is infinite .* row 1"):
        select(np.array([[1, 2], [-np.inf, 3]]))


@pytest.mark.parametrize(
    "flags",
    [[1, 0, None], [True, False, None], ["TRUE", "false", "NA"], [" Yes", "no", None], pd.array([True, False, None])],
)
def test_flags_are_read_in_any_spelling(flags):
    np.testing.assert_array_equal(as_flags(pd.Series(flags), "c"), [1, 0, np.nan])


@pytest.mark.parametrize("cell", [2, 0.5, "maybe"])
def test_anything_else_is_no_flag(cell):
    with pytest.raises(DataError, match=r"row 1 \(index b\)"):
        as_flags(pd.Series([1, cell], ["a", "b"]), "c")


def test_flags_follow_their_rows():
    flags = np.array([[False, False], [False, True], [False, True]])
    for data, censored in [
        (VALUES, flags),
        (VALUES, flags.astype(int).tolist()),
        (FRAME, pd.DataFrame(flags, columns=["a", "b"])[["b", "a"]]),
        (FRAME, {"B": flags[:, 1]}),
        (FRAME.assign(cap=[0, 1, 1]), {"b": "cap"}),
    ]:
        assert select(data, censored=censored, missing="drop").marks["censored"].tolist() == [
            [False, False],
            [False, True],
        ]
    assert select(FRAME, censored={"b": [None, 1, 1]}, missing="drop").missing == 2


def test_rows_are_located_after_others_are_dropped():
    values = np.ones((8, 2))
    values[[0, 3, 4, 7], 0] = np.nan
    assert [select(values, missing="drop").where(i) for i in range(4)] == ["row 1", "row 2", "row 5", "row 6"]


def test_unnamed_columns_are_all_taken():
    assert select(np.ones((5, 4))).columns == ("x1", "x2", "x3", "x4")
    assert select(np.ones((5, 4)), censored={0: 3}).columns == ("x1", "x2", "x3")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("loss_alae", {}, r"--columns.*'loss', 'alae', 'capped'"),
        (FRAME.assign(c=[1, "oops", 3]), {}, "'a', 'b', 'c'"),
        (np.ones((2, 50)), {}, "transpose"),
        (FRAME, {"columns": []}, "1 to 50"),
        (FRAME, {"columns": ["a..z"]}, "'z'"),
        (FRAME, {"columns": ["a", "A"]}, "twice"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "several"),
        (VALUES, {"read_options": {"sep": ";"}}, "only to files"),
        ("claims.csv", {"read_options": {"skiprows": 1}}, "skip_rows"),
        (VALUES, {"censored": [True, False, True]}, r"shape \(3, 2\)"),
        (FRAME, {"censored": {"a": [True]}}, "3 rows"),
        (FRAME.assign(c=0), {"censored": {"c": "c"}}, "not among"),
    ],
)
def test_a_bad_choice_is_explained(data, options, message):
    with pytest.raises(OptionError, match=message):
        select(data, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (None, "NoneType"),
        ([], "no rows"),
        (np.ones((0, 2)), "no rows"),
        (np.ones((5, 0)), "No column"),
        (np.ones((2, 2, 2)), "shape"),
        ([[1, 2], [3]], "Row 1"),
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        ({"a": [1, 2], "b": [None, None]}, "'b' has no values"),
    ],
)
def test_data_of_the_wrong_shape_are_explained(data, message):
    with pytest.raises(DataError, match=message):
        select(data)


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("shape", [(limits.MAX_ROWS + 1, 2), (limits.MAX_ROWS, 12), (2, 10**9)])
@pytest.mark.parametrize("wrap", [np.asarray, np.ma.MaskedArray, xr.DataArray])
def test_giants_are_refused_before_any_copy(shape, wrap):
    data = wrap(np.broadcast_to(1.0, shape))

    def refuse():
        with pytest.raises(DataError, match="limit"):
            select(data)

    assert peak_memory(refuse) < 1e6


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame])
def test_selection_takes_about_twice_the_data(wrap):
    values = np.ones((500_000, 2))
    values[7] = np.nan
    data = wrap(values)
    assert peak_memory(lambda: select(data, missing="drop")) < 2.3 * values.nbytes
