"""Files that are written whole, or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bvpareto_bayes.errors import OptionError


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of ``path`` once it is whole, so that no reader sees half a file."""
    path = check_destination(path)
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:12]}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_destination(path: str | os.PathLike) -> Path:
    """``path`` with links resolved and its folder made, if a file can be written there."""
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise OptionError(f"Cannot write to {path}: it is not a regular file. Give a file's name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot write to {path}: {error.strerror}. Choose another folder.") from None
    if not os.access(path.parent, os.W_OK):
        raise OptionError(f"Cannot write to {path}: its folder is read-only. Choose another folder.")
    return path
