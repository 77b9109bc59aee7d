"""What a command prints: tables, or the same as JSON, on streams that cannot end it."""

import errno
import json
import os
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from bvpareto_bayes.support.markup import as_text
from bvpareto_bayes.support.types import Posterior

_MEANINGS = {
    "alpha": "a shock's rate or a Lomax shape",
    "mu": "a location",
    "zeta": "the probability of exceeding the threshold",
    "sigma": "a scale",
    "xi": "the tail's shape, heavy above 0",
    "xi_step": "its change further out",
    "tau": "Kendall's tau",
    "yearly_rate": "the events in a year",
}


def format_table(table: Any, spread: str = "sd", digits: int = 4) -> str:
    """A data frame in aligned columns, never cut to the terminal's width."""
    return as_text(table, spread, digits).to_string()


def print_json(document: Any) -> None:
    """Strict JSON: a number that is not finite becomes null, and a data frame a list of rows."""

    def plain(value: Any) -> Any:
        return value.reset_index().to_dict("records") if hasattr(value, "columns") else value.tolist()

    print(json.dumps(json.loads(json.dumps(document, default=plain), parse_constant=lambda _: None), indent=2))


def print_summary(groups: Posterior, prob: float = 0.95, json: bool = False, loss: Sequence[str] = ()) -> None:
    from bvpareto_bayes.analysis.description import describe
    from bvpareto_bayes.analysis.losses import Loss, with_losses
    from bvpareto_bayes.analysis.summaries import headline

    table, facts = with_losses(groups, prob, map(Loss.parse, loss)), describe(groups)
    if json:
        print_json(facts.fields | {"prob": prob, "summary": table.to_dict("index")})
        return
    table, rest = headline(table)
    print(*facts.lines, "", format_table(table), *(f"{each} --json has them." for each in rest), "", sep="\n")
    meanings = [f"{name}, {words}" for name, words in _MEANINGS.items() if table.index.str.startswith(name).any()]
    if meanings:
        print(textwrap.fill(f"The parameters: {'; '.join(meanings)}.", 110))
    print(f"eti and hpd are the {100 * prob:g}% equal-tailed and highest-density intervals.")


class _Forgiving:
    """Escapes what the terminal cannot show, and discards what nobody is left to read."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        with self._unread():
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._unread():
            self._stream.flush()

    @contextmanager
    def _unread(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # What is still buffered would fail again at exit.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # The second is a closed pipe on Windows.
                raise


@contextmanager
def forgiving_streams() -> Iterator[None]:
    with open(os.devnull, "w") as nowhere:
        out, err = (_Forgiving(stream or nowhere) for stream in (sys.stdout, sys.stderr))
        with redirect_stdout(out), redirect_stderr(err):
            try:
                yield
            finally:
                out.flush()
