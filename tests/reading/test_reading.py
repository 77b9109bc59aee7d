import gzip
import os
import re
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bvpareto_bayes.errors import DataError, DataWarning, OptionError
from bvpareto_bayes.reading.files import read_table
from bvpareto_bayes.reading.tables import as_table
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.support import limits

BODY = "1234.5,10\n0.25,2000\n-7.125,31\n"
TEXT = "loss,alae\n" + BODY
CLEAN = pd.DataFrame({"loss": [1234.5, 0.25, -7.125], "alae": [10, 2000, 31]})
ROWS = [["loss", "alae"], [1234.5, 10], [0.25, 2000], [-7.125, 31]]


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


FORMS = {
    "clean": TEXT,
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "spaces": TEXT.replace(",", " "),
    "aligned": "   loss \t alae \n 1234.5     10\n   0.25   2000  \n -7.125     31",
    "padded": " loss , alae \n1234.5 , 10\n0.25 , 2000\n-7.125 , 31\n",
    "bom": TEXT.encode("utf-8-sig"),
    **{name: TEXT.encode(name) for name in ("utf-16", "utf-32")},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "semicolons": TEXT.replace(",", ";"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": TEXT.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'loss,alae\n"1.234,5",10\n"0,25",2.000\n"-7,125",31\n',
    "thousands commas": 'loss,alae\n"1,234.5",10\n0.25,"2,000"\n-7.125,31\n',
    "thousands points": "loss;alae\n1.234,5;10\n0,25;2.000\n-7,125;31\n",
    "thousands spaces": "loss;alae\n1\u00a0234,5;10\n0,25;2 000\n\u22127,125;31\n",
    "thousands apostrophes": "loss;alae\n1'234.5;10\n0.25;2'000\n7.125-;31\n",
    "dollars": 'loss,alae\n"$1,234.50",$10\n$0.25,"$2,000"\n($7.125),$31\n',
    "euros in cp1252": "loss;alae\n1.234,50 €;10 €\n0,25 €;2.000 €\n-7,125 €;31 €\n".encode("cp1252"),
    "pounds in cp1252": "loss;alae\n£1234.5;£10\n£0.25;£2000\n-£7.125;£31\n".encode("cp1252"),
    "source below": TEXT + "\nSource: a survey, 1998, page 3",
    "footnote": TEXT + "* provisional",
    "unknown units": "loss,alae\nlakh,lakh\n" + BODY,
    "sections": "[Gauge]\nnumber,12\n[END]\n\n[Data]\n" + TEXT + "[END]\n[Remarks]\nnone\n",
    "total above": "Total claims,2041\n" + TEXT,
    "title": "Claims, by year of 2020\n\n" + TEXT,
    "padded title": "Claims,\n,\n" + TEXT,
    "metadata": "Exported:,2020-01-01\nRows,3\n\n" + TEXT,
    "long preamble": "# station 12, gauge 4\n" * 150 + TEXT,
    "commented header": "# loss alae\n" + BODY.replace(",", " "),
    "separator hint": "sep=;\n" + TEXT.replace(",", ";"),
    "units": "loss,alae\n(USD),(USD)\n" + BODY,
    "publishers' units": "loss alae\n#m3/s degC\n" + BODY.replace(",", " "),
    "commented names and units": "# loss,alae\n# kg m-2 s-1,0.1 mm\n" + BODY,
    "field widths": ("# Peaks\n#\nloss,alae\n8s,10n\n" + BODY).replace(",", "\t"),
    "bare comment below the header": "# Daily\n# \n# loss,alae\n# \n" + BODY,
    "comments below the header": "loss,alae\n#\n# checked in 2020, by the office\n" + BODY,
    "rule": "loss alae\n------ ----\n" + BODY.replace(",", " "),
    "group names": "amounts,\n" + TEXT,
    "blank rows": "\nloss,alae\n\n1234.5,10\n  \n0.25,2000\n,\n-7.125,31\n,\n\n",
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators below the header": "loss,alae\n" + BODY.replace("\n", ",\n"),
    "some trailing separators": TEXT.replace("2000", "2000,,,"),
    "repeated header": TEXT.replace("0.25", "loss,alae\n0.25"),
    "write.csv": '"","loss","alae"\n"1",1234.5,10\n"2",0.25,2000\n"3",-7.125,31\n',
    "write.csv2": '"";"loss";"alae"\n"a";1234,5;10\n"b";0,25;2000\n"c";-7,125;31\n',
    "write.table": '"loss" "alae"\n"1" 1234.5 10\n"5" 0.25 2000\n"3" -7.125 31\n',
    "write.table unquoted": "loss\talae\n1\t1234.5\t10\n2\t0.25\t2000\n3\t-7.125\t31\n",
    "pandas index": CLEAN.to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(write, form):
    assert_frame_equal(read_table(write(FORMS[form])), CLEAN, check_exact=True)


@pytest.mark.parametrize(
    "text",
    [BODY, "Claims\n\n" + BODY, BODY.replace(",", " ").replace(".", ","), BODY.replace(",", ";").replace(".", ",")],
)
def test_a_file_without_names_keeps_its_first_row(write, text):
    assert_frame_equal(read_table(write(text)), CLEAN.set_axis(["x1", "x2"], axis=1))


@pytest.mark.parametrize("footer", ["Total,2041", "1227.625,2041", "Mean of all,"])
def test_totals_are_left_out_with_a_warning(write, footer):
    with pytest.warns(DataWarning, match="line 5"):
        assert_frame_equal(read_table(write(TEXT + footer)), CLEAN)


@pytest.mark.parametrize("units", [",-,-", "-,-,-", "yyyy-mm-dd,µg/m³,m s-1"])
def test_units_beside_a_column_of_dates_are_skipped(write, units):
    assert read_table(write(f"day,a,b\n{units}\n2020-01-01,1,2\n")).to_numpy().tolist() == [["2020-01-01", 1, 2]]


def test_a_first_row_of_dashes_among_numbers_alone_is_kept_since_it_may_be_zeros(write):
    assert read_table(write("loss,alae\n-,-\n" + BODY)).iloc[0].tolist() == ["-", "-"]


def test_each_remedy_for_two_rows_of_words_works(write):
    path = write("loss,alae\npaid,billed\n" + BODY)
    with pytest.raises(DataError, match="read_options") as error:
        select(path)
    remedies = re.findall(r"skip_rows=(\d)", str(error.value))
    for skipped, names in zip(remedies, [("loss", "alae"), ("paid", "billed"), ("x1", "x2")], strict=True):
        chosen = select(path, read_options={"skip_rows": int(skipped)})
        assert (chosen.columns, chosen.values.tolist()) == (names, ROWS[1:])


def test_a_name_is_found_without_the_mark_that_opens_the_header(write):
    assert select(write("#" + TEXT), ["loss", "alae"]).values.tolist() == ROWS[1:]


@pytest.mark.parametrize("name", ["€", "É", "loss €", "≥x", "北京", "charset=cp1252 é"])
def test_utf_8_is_never_taken_for_cp1252(write, name):
    assert list(read_table(write(f"{name},b\n1,2\n"))) == [name, "b"]
    assert list(read_table(write(f"a,{name}\n1,2\n"))) == ["a", name]


def test_labels_stay_text(write):
    text = "lieu,débit\nZürich,1.5\nNone,2\nTotal,9\n Genève ,4\nTotal,7\n"
    for encoding in ("utf-8", "cp1252"):
        table = read_table(write(text.encode(encoding)))
        assert table["lieu"].tolist() == ["Zürich", "None", "Total", "Genève", "Total"]
        assert table["débit"].tolist() == [1.5, 2, 9, 4, 7]


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        ("a;b\n1.234;5\n2.500;6\n", r"'1\.234' in line 2.*--decimal", {"decimal": "."}, [1.234, 5]),
        ("a\tb\n1.234\t5\n2.500\t6\n", "--thousands", {"thousands": "."}, [1234, 5]),
        ('a,b\n"1,234",5\n7,6\n', "'1,234' in line 2", {"thousands": ","}, [1234, 5]),
        ("a;b\n1,234;5\n7;6\n", "'1,234' in line 2", {"decimal": ","}, [1.234, 5]),
        ("2019,2020\n1.5,2\n3,4\n", "Line 1.*--no-header", {"header": True}, [1.5, 2]),
        ("0,1\n1.5,2.5\n3.5,4.5\n", "Line 1.*--header", {"header": False}, [0, 1]),
        ("loss,2020\n1.5,2\n3,4\n", "Line 1.*--header", {"header": True}, [1.5, 2]),
        ("claims,motor\na,b\n1,2\n", "skip_rows=1", {"skip_rows": 1}, [1, 2]),
        ("flow\n1,5\n2,25\n", "Line 1.*--decimal", {"decimal": ","}, [1.5]),
        ("a,b\nnil,2\nlow,high\n3,4\n5,6\n", "Line 1.*Line 3", {"skip_rows": 2}, [3, 4]),
        ("a,a\n1,2\n", "named 'a'.*skip_rows=1", {"skip_rows": 1}, [1, 2]),
        ("[A data]\n1,2\n[B data]\n3,4\n", "'A data', 'B data'.*--sheet", {"sheet": "b data"}, [3, 4]),
        ("a;b\n1.5;2\n3;4,5\n", "--decimal", {"decimal": "."}, [1.5, 2]),
        ("day,10m\nx,1.5\ny,2\n", "--header", {"header": True}, ["x", 1.5]),
        (TEXT.encode("utf-16-le"), "encoding='utf-16-le'", {"encoding": "utf-16-le"}, [1234.5, 10]),
        ("高,b\n1,2\n".encode("shift_jis"), "--encoding", {"encoding": "shift_jis"}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(write, content, message, options, first_row):
    path = write(content)
    with pytest.raises(DataError, match=message):
        read_table(path)
    assert read_table(path, **options).iloc[0].tolist() == first_row


@pytest.mark.parametrize("sep", [",", " "])
def test_a_point_is_decimal_between_commas_and_spaces(write, sep):
    assert read_table(write(f"a{sep}b\n1.234{sep}2.500\n")).iloc[0].tolist() == [1.234, 2.5]


@pytest.mark.parametrize("sep", [",", ";"])
def test_evidence_far_down_a_file_settles_its_decimal_mark(write, sep):
    table = read_table(write(f"a{sep}b\n" + f"1.234{sep}5\n" * 300 + f'7{sep}"0,5"\n'))
    assert table.iloc[[0, -1]].to_numpy().tolist() == [[1234, 5], [7, 0.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("a,b\n", "no rows"),
        (bytes(range(256)) * 4, "binary"),
        (gzip.compress(TEXT.encode(), mtime=0), "compressed"),
        (b"PK\x03\x04abc", "cut short"),
        (b"PAR1\x15\x04abc", "cut short"),
        ('[{"a": 1, "b": 2}]', "JSON"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (TEXT + "12", "Line 5 has 1 field.*cut short"),
        (TEXT + '"12,3\n4,5\n', "line 5 is never closed"),
        (TEXT * 9 + "1\x002,3\n", "Line 37 holds a NUL"),
        (TEXT + "12\n1,2\n", "Line 5 has 1 field"),
        (TEXT + "1,234,567,8\n1,2\n", "Line 5 has 4 field"),
        ("a,b\n1,2,3,4\n" + BODY, "Line 2 has 4 field"),
        ("12\n" + BODY, "Line 1 has 1 field"),
        ("a,b,c\n" + BODY, "3 names"),
        ("a,b\n7,234,5\n3,500,6\n", "2 names"),
        ("a;b\n1.5;2\n3;4,5\n", "'1.5' in line 2.*'4,5' in line 3"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(write, content, message):
    with pytest.raises(DataError, match=message):
        read_table(write(content))


@pytest.mark.slow
def test_a_long_row_is_found_wherever_it_is(write):
    for row in (2, 2**18, 2**18 + 1):  # pandas would begin a chunk at the second.
        with pytest.raises(DataError, match=f"Line {row + 2} has 4 field"):
            read_table(write("a,b\n" + "1,2\n" * row + "1,2,3,4\n" + "1,2\n" * 9))


def test_a_path_that_is_no_file_is_refused(tmp_path):
    for path, message in [(tmp_path / "none.csv", "no such file"), (tmp_path, "directory")]:
        with pytest.raises(DataError, match=message):
            read_table(path)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"encoding": "klingon"},
        {"header": 0},
        {"skip_rows": -1},
        {"sheet": "a"},
        {"date_order": "day"},
    ],
)
def test_a_bad_option_is_named(write, options):
    with pytest.raises(OptionError, match=next(iter(options))):
        read_table(write(TEXT), **options)


@pytest.mark.parametrize("cell", ["about 3", "#DIV/0!", "12²", "5+", "1.2.3", "€5", "TRUE"])
def test_text_among_numbers_is_reported_at_its_line(write, cell):
    path = write(f'Claims\n\nnote,a,b\n"two\nlines",$1.5,2\n\nx,$2,3\ny,{cell},4\nz,$3,1\n')
    with pytest.raises(DataError, match=r"'a' holds .* in line 8") as error:
        select(path)
    assert cell in str(error.value)


def test_missing_values_are_counted_and_blank_rows_are_not(write):
    chosen = select(write("a,b\n1,2\n\nNA,NA\n3,\n.,4\n5,6\n"), missing="drop")
    assert (chosen.values.tolist(), chosen.missing, chosen.where(1)) == ([[1, 2], [5, 6]], 3, "line 7")


def test_a_workbook_gives_the_clean_table(workbook):
    shifted = [["Claims"], [], *([None, *row] for row in ROWS)]
    as_text = [ROWS[0], ["1.234,5", 10], [], ["0,25", "2.000"], [-7.125, 31]]
    for rows in (ROWS, shifted, as_text):
        assert_frame_equal(read_table(workbook(notes=[["Read me"]], claims=rows, blank=[])), CLEAN)


def test_a_formula_without_a_value_is_named(workbook):
    path = workbook(claims=[["loss", "alae", "fee"], *([i, 2 * i + 1, f"=A{i}*3"] for i in range(2, 9))])
    assert select(path, ["loss", "alae"]).missing == 0
    with pytest.raises(DataError, match=r"formula '=A2\*3' in sheet row 2"):
        select(path, ["loss", "fee"])


@pytest.mark.parametrize(
    ("saved", "stale", "value"),
    [
        (b"><f>A2</f><v>0</v>", False, 0),
        (b' t="str"><f>A2</f><v></v>', True, np.nan),
        (b"><f>A2</f><v>0</v>", True, "=A2"),
    ],
    ids=["a true zero", "empty text", "a writer's stand-in"],
)
def test_a_formula_s_saved_value_is_used_if_it_was_calculated(workbook, tmp_path, saved, stale, value):
    path = workbook(claims=[["loss", "alae"], [1, "=A2"], [2, 5], [4, 7]])
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as target:
        for name in source.namelist():
            part = re.sub(rb"><f>A2</f><v ?/?>(</v>)?", saved, source.read(name))
            target.writestr(name, part if stale else part.replace(b'fullCalcOnLoad="1"', b""))
    np.testing.assert_equal(read_table(tmp_path / "saved.xlsx")["alae"][0], value)


@pytest.mark.parametrize(("encoding", "town"), [("cp1251", "Тверь"), ("gbk", "北京市")])
def test_an_unknown_code_page_matters_only_in_the_columns_that_are_used(tmp_path, encoding, town):
    (path := tmp_path / "towns.csv").write_bytes(f"loss,alae,town,{town}\n1,2,{town},7\n3,5,x,8\n".encode(encoding))
    assert select(path, ["loss", "alae"]).values.tolist() == [[1, 2], [3, 5]]
    with pytest.raises(OptionError, match=r"'loss', 'alae', 'town'.*--encoding"):
        select(path, town)
    assert select(path, town, {"encoding": encoding}).values.tolist() == [[7], [8]]


def test_several_sheets_of_data_need_a_choice(workbook):
    path = workbook(old=[[1, 2], [3, 4]], new=ROWS)
    with pytest.raises(DataError, match=r"'old', 'new'.*--sheet"):
        read_table(path)
    for sheet in ("New", 1, "1"):
        assert_frame_equal(read_table(path, sheet=sheet), CLEAN)
    with pytest.raises(OptionError, match="old, new"):
        read_table(path, sheet="other")


def test_an_error_cell_is_reported_at_its_row(workbook):
    with pytest.raises(DataError, match="'#DIV/0!' in sheet row 5"):
        select(workbook(claims=[*ROWS, ["#DIV/0!", 1]]))


def test_parquet_gives_the_clean_table(tmp_path):
    CLEAN.set_axis([5, 3, 9]).to_parquet(tmp_path / "claims")
    assert_frame_equal(read_table(tmp_path / "claims"), CLEAN)


def test_a_file_beyond_the_limits_is_refused_before_it_is_loaded(write, tmp_path, monkeypatch):
    path = write(b"1,2\n" * 5_000_000)
    CLEAN.to_parquet(tmp_path / "claims")
    monkeypatch.setattr(limits, "MAX_ROWS", 2)
    tracemalloc.start()
    with pytest.raises(DataError, match="limit of 2"):
        read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < os.path.getsize(path) / 2
    with pytest.raises(DataError, match="limit of 2"):
        read_table(tmp_path / "claims")


def test_a_text_file_needs_no_heavy_import(write):
    script = (
        "import sys; from bvpareto_bayes.records.columns import select; select(sys.argv[1]);"
        "assert not {'openpyxl', 'pyarrow.parquet', 'polars', 'xarray', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, write(TEXT)], check=True, timeout=120)


FLOATS = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    rows=st.lists(st.tuples(FLOATS, FLOATS), min_size=1, max_size=6),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    grouped=st.booleans(),
    top=st.sampled_from(["", "a{}b\n", "Title\n\na{}b\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_floats_survive_any_form_exactly(write, rows, marks, grouped, top, encoding, ending):
    sep, decimal = marks
    rows = [*rows, (0.1, np.pi)]
    swap = str.maketrans(".,", ",." if decimal == "," else ".,")
    spec = "," if grouped and sep != "," else ""
    lines = [sep.join(format(value, spec).translate(swap) for value in row) for row in rows]
    text = (top.format(sep) + "\n".join(lines)).replace("\n", ending)
    np.testing.assert_array_equal(select(write(text.encode(encoding)), na_values="none").values, rows)


@pytest.mark.parametrize("top", ["", "loss alae\n"])
def test_spaces_part_numbers_with_decimal_commas(write, top):
    assert read_table(write(top + "1250,5 300,75\n1257,5 301,75\n")).iloc[0].tolist() == [1250.5, 300.75]


def test_a_list_of_codes_is_no_decimal_comma(write):
    table = read_table(write("height\tcodes\n17.22\t1,3\n18.5\t2\n9.25\t\n"))
    assert table.iloc[0].tolist() == [17.22, "1,3"]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["0", "2.5K", "1M", "0.00K", "1.2B"], [0, 2500, 1e6, 0, 1.2e9]),
        (["1.1m", "250k", "3 bn", "4.35MM", "2 million"], [1.1e6, 25e4, 3e9, 4.35e6, 2e6]),
        (["£1.5m", "(£2m)", "£70"], [1.5e6, -2e6, 70]),
        (["1,5 Mio. €", "20 Tsd. €", "-   €"], [1.5e6, 2e4, 0]),
        ([" $1,200.00 ", " $-   ", " $ (70.00)", " -   "], [1200, 0, -70, 0]),
        (["CHF 1'200.-", "CHF 80.50", "CHF 3.\u2013"], [1200, 80.5, 3]),
    ],
)
def test_money_is_read_in_any_form(write, cells, values):
    text = "claim;paid\n" + "".join(f"C{k};{cell}\n" for k, cell in enumerate(cells))
    assert read_table(write(text))["paid"].tolist() == values


def test_a_dash_among_money_is_missing_if_the_user_says_so(write):
    np.testing.assert_equal(read_table(write("id,a\nx,$5\ny,-\nz,$7\n"), na_values="-")["a"].values, [5, np.nan, 7])


@pytest.mark.parametrize("unit", ["m", " m", " K"])
def test_metres_and_kelvins_are_not_millions_and_thousands(write, unit):
    with pytest.raises(DataError, match="without units"):
        select(write(f"day;height\n1;1.5{unit}\n2;2.5{unit}\n"), "height")


@pytest.mark.parametrize("names", [["2m", "10m"], ["1M", "3M"]])
def test_heights_and_terms_are_names(write, names):
    assert_frame_equal(read_table(write(",".join(names) + "\n" + BODY)), CLEAN.set_axis(names, axis=1))


PEAKS = "[AM Values]\n" + "".join(
    f"{day},{k}.5,.4\n" for k, day in enumerate(["02 Jan 1971", "06 Dec 1971", "1 Sep 1973"])
)


@pytest.mark.parametrize(
    ("rejected", "flows"), [("", [0.5, 1.5, 2.5]), ("1971,1971\n", [0.5, 2.5]), ("1960,1970\n1972,1972\n", [1.5])]
)
def test_an_archive_s_rejected_water_years_are_left_out(write, rejected, flows):
    head = f"[STATION NUMBER]\n99001\n[END]\n[AM Details]\nYear Type,Water Year,Oct\n[End]\n[AM Rejected]\n{rejected}"
    assert read_table(write(f"{head}[END]\n{PEAKS}[END]\n"))["flow"].tolist() == flows


def test_peaks_with_rejected_periods_are_read_only_on_request(write):
    path = write("[POT Rejected]\n01 Oct 1971,06 Dec 1971\n[END]\n" + PEAKS.replace("AM", "POT"))
    with pytest.raises(DataError, match=r"sheet='POT Values'.*years="):
        read_table(path)
    assert read_table(path, sheet="POT Values")["flow"].tolist() == [0.5, 2.5]


def test_classes_are_not_billions(write):
    assert read_table(write("class,loss\n1A,5\n1B,7\n2B,3\n"))["class"].tolist() == ["1A", "1B", "2B"]


def test_a_comment_does_not_choose_the_separator(write):
    assert read_table(write("# daily, mm\n2020-01-01;3,06\n2020-01-02;15,8\n"))["x2"].tolist() == [3.06, 15.8]


def test_a_mapping_among_rows_that_are_lists_is_refused():
    with pytest.raises(DataError, match="Row 1 is not a sequence"):
        as_table([[1.0, 2.0], {0: 5.0, 1: 6.0}, [3.0, 4.0]])
