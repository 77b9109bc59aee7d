"""A run's folder: which tasks are finished, for exactly which inputs, and their results."""

import hashlib
import json
import re
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes import __version__
from bvpareto_bayes.priors import Prior
from bvpareto_bayes.reading.tidying import PLACES
from bvpareto_bayes.support.arguments import seed_of
from bvpareto_bayes.support.types import FilePath, Seed
from bvpareto_bayes.support.writing import atomic, check_destination, remove_partial_files

Outcome = dict[str, Any]
"""What a task returned, with its ``warnings``; or the ``error`` that stopped it."""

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


@dataclass(eq=False)
class Task:
    """``function(*arguments)``, which must depend on nothing else. Its result, if any, is kept in ``file``."""

    name: str
    function: Callable[..., Outcome]
    arguments: tuple[object, ...]
    file: str = ""
    outcome: Outcome | None = None

    @cached_property
    def fingerprint(self) -> str:
        return digest(self.function.__name__, self.arguments, self.file, __version__)


class Ledger:
    """The records in a run's folder, and its seed: the given one, else the folder's last. No folder, no records."""

    def __init__(self, out: "FilePath | None", random_seed: Seed = None) -> None:
        self.folder, self.seed = None, seed_of(random_seed)
        if out is None:
            return
        path = check_destination(Path(out, ".tasks", "seed"))
        self._entries, self.folder = path.parents[:2]
        remove_partial_files(self.folder)
        remove_partial_files(self._entries)
        if random_seed is None:
            with suppress(OSError, ValueError):
                self.seed = int(path.read_text())
        with atomic(path) as temporary:
            temporary.write_text(str(self.seed))

    def _entry(self, task: Task) -> Path:
        return self._entries / f"{digest(task.name)[:24]}.json"

    def finished(self, task: Task) -> Outcome | None:
        """The task's outcome, if it succeeded on these very inputs and its result is still whole."""
        if self.folder:
            fingerprint = task.fingerprint
            with suppress(OSError, ValueError, TypeError):
                stored, outcome = json.loads(self._entry(task).read_text())
                result = (self.folder / task.file).read_bytes() if "file" in outcome else None
                if stored == digest(fingerprint, result):
                    return outcome
        return None

    def retire(self, file: str) -> None:
        """Rename a file of an earlier run, if there is one, so that it does not pass for this run's."""
        if self.folder and (path := self.folder / file).is_file():
            path.replace(f"{path}{OLD}")

    def record(self, task: Task, outcome: Outcome) -> None:
        """Store an outcome, taking its ``result`` out into a file. A failure is not stored, so it is tried again."""
        task.outcome, result = outcome, outcome.pop("result", None)
        if not self.folder:
            return
        if result:
            with atomic(self.folder / task.file) as temporary:
                temporary.write_bytes(result)
            outcome["file"] = task.file
        else:
            self.retire(task.file)
        if "error" not in outcome:
            with atomic(self._entry(task)) as temporary:
                temporary.write_text(json.dumps([digest(task.fingerprint, result), outcome]))
