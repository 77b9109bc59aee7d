"""Files that are written whole or not at all, never over an input, and tables whose text stays text."""

import csv
import io
import os
import re
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support.types import FilePath

if TYPE_CHECKING:
    import pandas as pd

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CONVERTED = rf"\s*(?:[=+\-@'#$€£(.\d]|(?:true|false)\s*$|(?:{_MONTH})[a-z]*[ ./-]*\d)|[\t\r]"
"""The start of a text that a spreadsheet would run as a formula, or change into a number or a date."""
# Where the list separator is a semicolon, a spreadsheet begins a new cell there, and does not honour the quotes.
_INNER = r"""([;\t\r\n]["\s]*)"""
_ESCAPE = re.compile(rf"^(?={_CONVERTED})|{_INNER}(?=[=+\-@'])", re.IGNORECASE)
_UNESCAPE = re.compile(rf"^'(?={_CONVERTED})|{_INNER}'(?=[=+\-@'])", re.IGNORECASE)
_PLAIN_INTEGER = re.compile(r"0|[1-9]\d{0,10}")
_SHEET_ROWS = 1_048_575
TABLE = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".pq")
_FORMATS = re.compile(
    r"\.(csv|tsv|txt|xls[xmb]?|ods|parquet|pq|nc|html?|json|toml|xml|md|pdf|docx?|png|jpe?g|svg|pkl|pickle|gz|zip)"
)
"""The suffixes that plainly name a format."""


@contextmanager
def atomic(path: FilePath) -> Iterator[Path]:
    """A temporary path that takes the place of ``path`` once it is whole, so that no reader sees half a file.

    A file that is replaced keeps its permissions, and its owner and group where the system allows.
    """
    path = check_destination(path)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.part")
    old = path.stat() if path.exists() else None
    try:
        temporary.touch(0o666 if old is None else 0o600)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if old is not None:
            for owner in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
                with suppress(OSError):
                    os.chown(temporary, *owner)
            with suppress(OSError):  # Some file systems have no modes.
                temporary.chmod(stat.S_IMODE(old.st_mode))
        temporary.replace(path)
    except OSError as error:
        error.filename = error.filename or str(path)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Remove what `atomic` left in a folder when its process was killed."""
    for path in folder.glob(f".{'[0-9a-f]' * 12}.part"):
        with suppress(OSError):
            path.unlink()


def check_destination(path: FilePath) -> Path:
    """``path`` with links resolved and its folder made, if a file can be written there."""
    path = Path(path).expanduser()
    try:
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(path.stat().st_mode):
                raise OptionError(f"Cannot write to {path}: it is not a regular file. Give a file's name.")
    except OSError as error:
        raise OptionError(f"Cannot write to {path}: {error.strerror}. Choose another name or folder.") from None
    for each in (path.parent, path):
        if each.exists() and not os.access(each, os.W_OK):
            raise OptionError(f"Cannot write to {path}: {each} is read-only. Choose another name or folder.")
    return path


def check_suffix(path: FilePath, *own: str) -> str:
    """The suffix of a file to write, unless it names a format that is not among its ``own``."""
    suffix = Path(path).suffix.lower()
    if _FORMATS.fullmatch(suffix) and suffix not in own:
        raise OptionError(f"Cannot write {path}: this is never a {suffix} file. End its name in {' or '.join(own)}.")
    return suffix


def check_not_inputs(outputs: Iterable[FilePath], inputs: Iterable[FilePath]) -> None:
    """Refuse to write a file that is also read, under whatever name or link."""
    read = set(map(_identity, inputs)) - {None}
    for path in outputs:
        if _identity(path) in read:
            raise OptionError(f"Writing {path} would overwrite the input. Choose another name or folder.")


def _identity(path: FilePath) -> tuple[int, int] | None:
    try:
        status = os.stat(os.path.realpath(os.path.expanduser(path)))
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _escaped(cell: object, is_name: bool = False) -> object:
    """``cell``, with an apostrophe wherever a spreadsheet would not leave it as text. A name is never a number."""
    if not isinstance(cell, str) or (not is_name and _PLAIN_INTEGER.fullmatch(cell)):
        return cell
    return _ESCAPE.sub(r"\1'", cell)


def unescaped(text: str) -> str:
    """A name or a cell as it was before it was written to a CSV file."""
    return _UNESCAPE.sub(r"\1", text) if "'" in text else text


@contextmanager
def table_writer(folder: Path | None, name: str, columns: Sequence[str]) -> Iterator[Callable[[list[dict]], None]]:
    """A function that adds rows to a CSV file; with no folder, it does nothing."""
    if folder is None:
        yield lambda rows: None
        return
    # The byte-order mark is how Excel knows UTF-8.
    with atomic(folder / name) as path, path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_escaped, columns))
        yield lambda rows: writer.writerows(map(_escaped, map(row.get, columns)) for row in rows)


def write_frames(frames: "Iterable[pd.DataFrame]", path: FilePath) -> int:
    """Write frames of like columns as one table: Parquet, xlsx or TSV by its suffix, else CSV. Gives the rows."""
    rows, suffix, writer = 0, check_suffix(path, *TABLE), None
    with atomic(path) as temporary, ExitStack() as stack:
        if suffix == ".xlsx":
            return _write_workbook(frames, temporary)
        for i, frame in enumerate(frames):
            rows += len(frame)
            if suffix in (".parquet", ".pq"):
                from pyarrow import Table, parquet

                table = Table.from_pandas(frame, preserve_index=False)
                writer = writer or stack.enter_context(parquet.ParquetWriter(temporary, table.schema))
                writer.write_table(table)
            else:
                names = False if i else [_escaped(str(name), is_name=True) for name in frame.columns]
                frame = frame.apply(lambda column: column.map(_escaped) if column.dtype.kind in "OU" else column)
                frame.to_csv(temporary, sep="\t" if suffix == ".tsv" else ",", mode="a", header=names, index=False)
    return rows


def _write_workbook(frames: "Iterable[pd.DataFrame]", path: Path) -> int:
    import pandas as pd

    table = pd.DataFrame()
    for frame in frames:
        table = pd.concat([table, frame])
        if len(table) > _SHEET_ROWS:
            raise OptionError("A sheet cannot hold over a million rows. Write a .csv or .parquet file.")
    # A workbook knows no time zones.
    table = table.apply(lambda column: column.dt.tz_localize(None) if column.dtype.kind == "M" else column)
    contents = io.BytesIO()
    book = pd.ExcelWriter(contents, engine="openpyxl")
    table.to_excel(book, index=False)
    for row in book.book.active:
        for cell in row:
            cell.data_type = "s" if cell.data_type in ("f", "e") else cell.data_type
    book.close()
    path.write_bytes(contents.getbuffer())
    return len(table)
