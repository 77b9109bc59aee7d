"""Files that are written whole, or not at all."""

import os
import stat
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.support.types import FilePath

if TYPE_CHECKING:
    import pandas as pd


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
    if not os.access(path.parent, os.W_OK):
        raise OptionError(f"Cannot write to {path}: its folder is read-only. Choose another folder.")
    if path.exists() and not os.access(path, os.W_OK):
        raise OptionError(f"Cannot write to {path}: the file is read-only. Choose another name, or remove it.")
    return path


def write_frames(frames: "Iterable[pd.DataFrame]", path: FilePath) -> int:
    """Write frames of like columns as one table, a frame at a time: Parquet by its suffix, else CSV. Gives the rows."""
    rows = 0
    with atomic(path) as temporary, ExitStack() as stack:
        writer = None
        for i, frame in enumerate(frames):
            rows += len(frame)
            if Path(path).suffix.lower() not in (".parquet", ".pq"):
                frame.to_csv(temporary, mode="a", header=not i, index=False)
                continue
            try:
                from pyarrow import Table, parquet
            except ImportError:
                raise OptionError("Writing Parquet needs pyarrow. Install it, or write a CSV file.") from None
            table = Table.from_pandas(frame, preserve_index=False)
            writer = writer or stack.enter_context(parquet.ParquetWriter(temporary, table.schema))
            writer.write_table(table)
    return rows
