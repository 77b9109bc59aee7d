"""The commands that repeat the papers' tables, as written: each one's status, and what did not converge.

A study stops short of its replications once it has had its time: ``python -m benchmarks.commands SECONDS``.
"""

import contextlib
import glob
import io
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import ConvergenceWarning

ROOT = Path(__file__).parents[1]
SECONDS = 120


class Ending(NamedTuple):
    status: int
    unconverged: int
    output: str


def rows() -> dict[str, list[str]]:
    """The commands in each row of the table."""
    cells = (line.split(" | ") for line in (ROOT / "docs/papers.md").read_text().splitlines() if line.startswith("| "))
    found = {row[0][2:]: re.findall(r"`bvpareto ([^`]+)`", row[2]) for row in cells if len(row) == 3}
    return {tables: commands for tables, commands in found.items() if commands}


def execute(command: str, folder: Path, more: dict[str, str]) -> Ending:
    """Run a command as a shell would, writing to ``folder``, with the flags that ``more`` has for its kind."""
    words = [word.replace("out/", f"{folder}/") for word in command.split()]
    words += [*more.get(words[0], "").split(), *["--seed", "1", "--cores", "1"] * (words[0] in ("run", "study", "mle"))]
    text = io.StringIO()
    with contextlib.chdir(ROOT), contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        expanded = [each for word in words for each in (sorted(glob.glob(word)) if "*" in word else [word])]
        with warnings.catch_warnings():
            warnings.simplefilter("default")
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                status = main(expanded)
            except ConvergenceWarning as warning:
                return Ending(1, 1, str(warning))
    counts = re.findall(r"unconverged (\d+)|(\d+) unconverged", text.getvalue())
    return Ending(status, sum(int(a or b) for a, b in counts), text.getvalue())


def _within(seconds: float, command: str, folder: Path) -> tuple[Ending, str]:
    """How a command ends, and a study's replications. Each run of one resumes the last."""
    if not (asked := re.search(r"--replications (\d+)", command)):
        return execute(command, folder, {}), ""
    count, started = 1, time.process_time()
    while True:
        ending = execute(command, folder, {"study": f"--replications {count}"})
        more = min(int(count * min(seconds / (time.process_time() - started), 5)), int(asked[1]))
        if (more <= 1.1 * count and more < int(asked[1])) or count == int(asked[1]):
            return ending, f"{count:,} of {int(asked[1]):,}"
        count = more


def run(seconds: float = SECONDS, only: str = "") -> list[str]:
    """The lines of the table, for the rows that match the pattern ``only``."""
    lines = ["| Tables | Command | Replications | Status | Unconverged fits | CPU seconds |", "| --- " * 6 + "|"]
    with tempfile.TemporaryDirectory() as folder:
        for tables, commands in rows().items():
            for number, command in enumerate(commands if re.search(only, tables) else (), 1):
                started = time.process_time()
                ending, replications = _within(seconds, command, Path(folder))
                cells = tables, number, replications, *ending[:2], round(time.process_time() - started)
                lines.append(f"| {' | '.join(map(str, cells))} |")
                faults = [line for line in ending.output.splitlines() if re.search("unconverged [1-9]|^error", line)]
                print(lines[-1], *faults, sep="\n", file=sys.stderr, flush=True)
    return lines


if __name__ == "__main__":
    print(*run(*map(float, sys.argv[1:2]), *sys.argv[2:]), sep="\n")
