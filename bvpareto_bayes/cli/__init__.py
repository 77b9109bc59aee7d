"""The ``bvpareto`` command. Its modules import nothing heavy until a command runs, so that ``--help`` is instant."""

import argparse
import atexit
import gc
import sys
import warnings
from collections.abc import Sequence

from bvpareto_bayes import __version__
from bvpareto_bayes.cli import analysis, batch, fit, mle, rows
from bvpareto_bayes.cli.arguments import Parser
from bvpareto_bayes.cli.streams import forgiving_streams
from bvpareto_bayes.errors import InputError
from bvpareto_bayes.support.writing import check_destination, check_not_inputs


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="bvpareto", description="Bayesian fits of heavy-tailed quantities hit by common shocks.")
    parser.add_argument("--version", action="version", version=f"bvpareto {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in (fit, analysis, rows, mle, batch):
        module.register(commands)
    return parser


def _check_output(given: dict[str, object]) -> None:
    """Refuse, before any work is done, a file that cannot be written or that another argument names."""
    out = given.pop("out", None) or given.pop("curves", None)
    if isinstance(out, str) and "models" not in given:  # A batch checks the files in its folder.
        check_not_inputs([check_destination(out)], [word for word in given.values() if isinstance(word, str)])


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0; 1 if a check or part of a batch failed; 2 for bad input; 130 after Ctrl-C."""
    if argv is None:
        # Imports make a million lasting objects, and searching them for cycles can take longer than the fit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        with forgiving_streams(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            arguments = _parser().parse_args(argv)
            _check_output(dict(vars(arguments)))
            return arguments.run(arguments) or 0
    except (InputError, OSError) as error:
        message, status = f"error: {error}", 2
    except KeyboardInterrupt:
        message, status = "Interrupted.", 130
    with forgiving_streams():
        print(message, file=sys.stderr)
    return status
