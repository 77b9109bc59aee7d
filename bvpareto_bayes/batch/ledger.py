"""A run's folder: which tasks are finished, for exactly which inputs, and their results."""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes import __version__
from bvpareto_bayes.priors import Prior
from bvpareto_bayes.reading.tidying import PLACES
from bvpareto_bayes.support.arguments import seed_of
from bvpareto_bayes.support.types import Seed
from bvpareto_bayes.support.writing import atomic, check_destination, remove_partial_files

OLD = ".outdated"
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def digest(*parts: object) -> str:
    """A hash of the parts' contents. What has no stable form gets a random one, and so never matches."""

    def plain(value: object) -> object:
        if isinstance(value, bytes):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, pd.DataFrame):  # A row's line in its file is no part of the data.
            index = None if value.index.name in PLACES else _cells(value.index)
            return [index, value.attrs, *(_cells(column) for _, column in value.items())]
        if isinstance(value, pd.Series):  # Its labels say which column or row each value belongs to.
            return [_cells(value.index), _cells(value)]
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, Mapping):
            return dict(value)
        if is_dataclass(value):
            return repr(value) if isinstance(value, Prior) else vars(value)
        return secrets.token_hex()

    try:
        return hashlib.sha256(json.dumps(parts, default=plain).encode()).hexdigest()
    except TypeError:  # A key that JSON cannot write.
        return secrets.token_hex()


def _cells(column: pd.Series | pd.Index) -> list[object]:
    """Its name, type and values. The type has any time zone, and the order of any categories."""
    names = column.names if isinstance(column, pd.Index) else column.name
    described = repr([names, column.dtype, *getattr(column.dtype, "categories", ())])
    if column.dtype != object:  # pandas cannot hash lists, or tell cells of mixed types apart.
        with suppress(TypeError, ValueError):  # Nor can it hash Arrow's nested types.
            return [described, pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes()]
    return [described, repr([cell.tolist() if isinstance(cell, np.ndarray) else cell for cell in column]).encode()]


def task_seed(seed: int, *names: object) -> int:
    """A seed that belongs to the task of that name, wherever and whenever it runs."""
    return int(digest(seed, *names)[:15], 16)


def file_stem(name: str, clashes: bool = False) -> str:
    """A safe file name on any system. One that had to change, or that ``clashes``, ends in a hash of the original."""
    stem = re.sub(r"[^A-Za-z0-9._-]+", "_", name).strip("._-")[:80]
    if stem == name and stem and not clashes and not _RESERVED.match(stem):
        return stem
    return f"{stem.replace('.', '_') or 'group'}-{digest(name)[:10]}"


class Ledger:
    """Records in ``out``; with None, it remembers nothing."""

    def __init__(self, out: str | os.PathLike | None) -> None:
        self.folder = None if out is None else check_destination(Path(out, ".tasks", "seed")).parents[1]
        for folder in (self.folder, self.folder / ".tasks") if self.folder else ():
            remove_partial_files(folder)

    def seed(self, random_seed: Seed) -> int:
        """The given seed; else the folder's last, so that a run without one resumes too."""
        if self.folder is None:
            return seed_of(random_seed)
        path = self.folder / ".tasks" / "seed"
        if random_seed is None and path.is_file() and (text := path.read_text()).isdigit():
            return int(text)
        seed = seed_of(random_seed)
        with atomic(path) as temporary:
            temporary.write_text(str(seed))
        return seed

    def _entry(self, name: str) -> Path:
        assert self.folder is not None
        return self.folder / ".tasks" / f"{digest(name)[:24]}.json"

    def finished(self, name: str, fingerprint: str) -> dict[str, Any] | None:
        """The task's outcome, if it succeeded on these very inputs and its result is still whole."""
        if self.folder is None:
            return None
        try:
            entry = json.loads(self._entry(name).read_text())
            stored = entry["outcome"].get("file")
            whole = stored is None or digest((self.folder / stored).read_bytes()) == entry["result"]
            return entry["outcome"] if whole and entry["fingerprint"] == [fingerprint, __version__] else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def retire(self, file: str) -> None:
        """Rename a file of an earlier run, if there is one, so that it does not pass for this run's."""
        if self.folder and (self.folder / file).is_file():
            (self.folder / file).replace(self.folder / f"{file}{OLD}")

    def record(self, name: str, fingerprint: str, outcome: dict[str, Any], file: str | None) -> None:
        """Store an outcome, taking its ``result`` out into ``file``. A failure is not stored, so it is tried again."""
        result = outcome.pop("result", None)
        if self.folder is None:
            return
        if file is not None and result is not None:
            with atomic(self.folder / file) as temporary:
                temporary.write_bytes(result)
            outcome["file"] = file
        elif file is not None:
            self.retire(file)
        if "error" not in outcome:
            with atomic(self._entry(name)) as temporary:
                entry = {"fingerprint": [fingerprint, __version__], "result": digest(result), "outcome": outcome}
                temporary.write_text(json.dumps(entry))
