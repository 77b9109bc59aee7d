"""One reader for CSV, TSV, whitespace tables, xlsx, Parquet and NetCDF."""

import os
import re
from pathlib import Path

import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.codes import without_codes
from bvpareto_bayes.reading.delimited import read_delimited, read_text
from bvpareto_bayes.reading.netcdf import read_netcdf
from bvpareto_bayes.reading.options import ReadOptions
from bvpareto_bayes.reading.sections import has_sections, read_section
from bvpareto_bayes.reading.sizes import check_bytes, check_shape
from bvpareto_bayes.reading.tidying import PLACES, clean_text, folded, is_text
from bvpareto_bayes.reading.times import as_dates, looks_dated
from bvpareto_bayes.reading.workbooks import read_workbook
from bvpareto_bayes.support.types import Codes, FilePath

READ_OPTIONS = ReadOptions._fields

_OF_LAYOUT = READ_OPTIONS[: READ_OPTIONS.index("text")]
_OTHER_FORMATS = {
    rb"\x1f\x8b|BZh91AY|\xfd7zXZ|\x28\xb5\x2f\xfd": "is compressed. Unpack it first",
    rb"\xd0\xcf\x11\xe0": "is an xls workbook, or one with a password. Save it as plain xlsx or CSV",
    rb"%PDF": "is a PDF, not a table. Save the table as CSV, xlsx or Parquet",
}


def read_table(
    path: FilePath,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    text: str | None = None,
    na_values: "Codes | None" = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a table from a CSV, TSV, whitespace, xlsx, Parquet or NetCDF file.

    The format and every option are found from the contents. Pass an option where the file is ambiguous.

    Parameters
    ----------
    path : str or path-like
        A local file.
    sep : str, optional
        The character between fields, or ``"tab"`` or ``"whitespace"``.
    decimal : {".", ","}, optional
        The decimal mark.
    thousands : {",", ".", " ", "'", "_"}, optional
        The mark between groups of digits. A point or a comma makes the other the decimal mark.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1251"``.
    sheet : str or int, optional
        The name of a sheet in a workbook or of a ``[section]`` in a text file, or its position from 0.
    header : bool, optional
        Whether the first row of the table holds names. Without names, the columns are ``x1, x2, ...``.
    skip_rows : int, optional
        The number of lines above the table, blank ones included.
    text : str, optional
        A column to keep as written, such as group codes in which ``007`` is not ``7`` and ``NA`` is a code.
    na_values : number, str, a list of them, or a dict of those by column, optional
        Further codes for a missing value, such as ``[-999, "MM"]`` or ``{"height": 99}``.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as ``01/02/03``. Columns of them are then given as dates.

    Returns
    -------
    pandas.DataFrame
        Numbers are read exactly. Text in a numeric column stays in its cell, for `fit` to report.

    Raises
    ------
    DataError
        If the file is missing, damaged, ambiguous or too large.
    OptionError
        If an option is invalid, or does not apply to the format.

    Warns
    -----
    DataWarning
        If rows of totals are left out.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("claims.csv").write_text("loss;alae\\n1.250,5;300\\n980;12,5\\n")
    >>> bv.read_table("claims.csv")
         loss   alae
    0  1250.5  300.0
    1   980.0   12.5
    """
    options = ReadOptions(sep, decimal, thousands, encoding, sheet, header, skip_rows, text, na_values, date_order)
    table = read_located(path, options)
    return table.reset_index(drop=True) if table.index.name in PLACES else table


def read_located(path: FilePath, given: ReadOptions) -> pd.DataFrame:
    """As `read_table`, but the index holds the line of each row in a text file, or its row in a sheet."""
    table = _read(path, given)
    kept = [label for label in table if given.text and folded(label) == folded(given.text)]
    table = without_codes(table, given.na_values, kept)
    for label, column in table.items() if given.date_order else ():
        if is_text(column) and looks_dated(column):
            dates = as_dates(column, given.date_order)
            table[label] = dates if dates.notna().sum() == column.count() else column
    return table


def _read(path: FilePath, given: ReadOptions) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not a {type(path).__name__}.")
    options, file = given.checked(), Path(os.path.expanduser(path))
    try:
        start = _start(file)
        if re.match(rb"PAR1[^\w,;\t ]", start):
            given.refuse("Parquet", *_OF_LAYOUT)
            return _read_parquet(file)
        if re.match(rb"\x89HDF|CDF[\x01\x02]", start):
            given.refuse("NetCDF", *_OF_LAYOUT)
            return read_netcdf(file)
        if start.startswith(b"PK\x03\x04"):
            given.refuse("xlsx", "sep", "encoding")
            return read_workbook(file, options)
        text = read_text(file, options.encoding)
        if has_sections(text):
            return read_section(file, text, options)
        given.refuse("text", "sheet")
        return read_delimited(file, text, options)
    except OSError as error:
        raise DataError(f"Cannot read {file}: {error.strerror or error}.") from None
    except DataError as error:
        hint = " Python's other functions take the options of read_table in read_options={...}." * ("(--" in str(error))
        raise DataError(f"Cannot read {file}. {error}{hint}") from error.__cause__


def _start(file: Path) -> bytes:
    """The first bytes of a file, once it is known to be one that can be read."""
    if not file.exists():
        raise DataError("There is no such file.")
    if not file.is_file():
        raise DataError("It is a directory, a pipe or a device. Name a file that holds the table.")
    check_bytes(file.stat().st_size)
    with file.open("rb") as stream:
        start = stream.read(8)
    for signature, remedy in _OTHER_FORMATS.items():
        if re.match(signature, start):
            raise DataError(f"The file {remedy}.")
    return start


def _read_parquet(file: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(file) as source:
            check_shape(source.metadata.num_rows, source.metadata.num_columns)
            table = source.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError("The Parquet file is damaged or cut short. Export it again.") from error
    if not isinstance(table.index, pd.DatetimeIndex):
        table = table.reset_index(drop=not all(table.index.names), allow_duplicates=True)
    return table.rename(columns=lambda name: clean_text(name) if isinstance(name, str) else name)
