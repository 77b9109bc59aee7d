"""The ``bvpareto`` command. Its modules import nothing heavy until a command runs, so that ``--help`` is instant."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from bvpareto_bayes import __version__
from bvpareto_bayes.cli import fitting, results  # noqa: F401 (they declare the commands)
from bvpareto_bayes.cli.arguments import COMMANDS, add_command, keywords
from bvpareto_bayes.cli.output import forgiving_streams
from bvpareto_bayes.errors import InputError
from bvpareto_bayes.support.writing import TABLE, check_destination, check_not_inputs, check_suffix


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("bvpareto", description="Bayesian fits of heavy-tailed quantities.")
    parser.add_argument("--version", action="version", version=f"bvpareto {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for each in COMMANDS:
        add_command(commands, *each)
    return parser


_SUFFIXES = {"_fit": (".nc",), "_report": (".html", ".htm")}


def _check_output(run: Callable, out: str = "", curves: str = "", quotes: str = "", **others: Any) -> None:
    """Refuse, before any work is done, a file that cannot be written or that another argument names."""
    inputs = [*others.values(), *(word for _, words in others.get("asked", ()) for word in words)]
    for path, suffixes in (out, _SUFFIXES.get(run.__name__, TABLE)), (curves, TABLE), (quotes, TABLE):
        if path and "models" not in others:  # A batch checks the files in its folder.
            check_not_inputs([path], [x for x in inputs if isinstance(x, str)])
            check_suffix(path, *suffixes)
            check_destination(path)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0; 1 if a check or part of a batch failed; 2 for bad input; 130 after Ctrl-C."""
    if argv is None:
        # Imports make a million lasting objects, and searching them for cycles can take longer than the fit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        with forgiving_streams(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            given = keywords(**vars(_parser().parse_args(argv)))
            _check_output(**given)
            return int(given.pop("run")(**given) or 0)
    except (InputError, OSError) as error:
        message, status = f"error: {error}", 2
    except KeyboardInterrupt:
        message, status = "Interrupted.", 130
    with forgiving_streams():
        print(message, file=sys.stderr)
    return status
