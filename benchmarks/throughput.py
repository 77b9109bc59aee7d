"""Effective draws a second, beside a hand-written PyMC model under three samplers."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np

from benchmarks.cases import CASES
from benchmarks.contender import OURS

PEERS = ("pm.Slice", "NUTS", "nutpie")
CAP = 130
"""Seconds that a peer may take, compiling included."""


def cold_environment(folder: str) -> dict[str, str]:
    """Empty compilation caches, for both sides."""
    return os.environ | {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}


def contend(case: str, sampler: str, cache: str) -> dict[str, Any] | None:
    """One contender's figures, or None if it ran out of time."""
    command = [sys.executable, "-W", "ignore", "-m", "benchmarks.contender", case, sampler]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=cold_environment(cache), start_new_session=True, **pipes) as process:
        try:
            out, error = process.communicate(timeout=CAP)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        raise RuntimeError(f"{sampler} failed on {case}:\n{error}")
    found = json.loads(out.splitlines()[-1])
    print(case, sampler, found | {"of": ...}, file=sys.stderr)
    return found | {"rate": found["ess"] / found["seconds"]}


def cell(found: dict[str, Any] | None) -> str:
    if found is None:
        return f"over {CAP} s"
    rate = f"{found['rate']:,.{int(found['rate'] < 100)}f}" + f" (R-hat {found['r_hat']:.2f})" * (found["r_hat"] > 1.01)
    return f"{rate} [{found['compile']:.0f} s]"


def run(names: list[str] | None = None) -> list[str]:
    """The lines of the table."""
    lines = [f"| Case | {OURS} | {' | '.join(PEERS)} | Ratio |", "| --- |" + " ---: |" * 5]
    with tempfile.TemporaryDirectory() as peers_cache:
        for name in names or CASES:
            case = CASES[name]
            with tempfile.TemporaryDirectory() as cache:
                ours = contend(name, OURS, cache)
            if ours is None or ours["r_hat"] > 1.01:
                raise RuntimeError(f"{OURS} did not converge on {name}.")
            peers = {peer: contend(name, peer, peers_cache) for peer in PEERS}
            converged = {peer: found for peer, found in peers.items() if found and found["r_hat"] <= 1.01}
            for peer, found in converged.items():
                one, other = found["of"]["alpha"], ours["of"]["alpha"]
                if np.any(np.abs(np.subtract(one["mean"], other["mean"])) > 5 * np.hypot(one["mcse"], other["mcse"])):
                    raise RuntimeError(f"{peer} and {OURS} disagree on {name}, so they do not sample one posterior.")
            # With no peer converged, the fastest that finished stands in, and the table says so.
            rivals = converged or {peer: found for peer, found in peers.items() if found}
            rival = (
                case.against
                if case.against in rivals
                else max(rivals, key=lambda peer: rivals[peer]["rate"], default=None)
            )
            ratio = f"{ours['rate'] / rivals[rival]['rate']:,.0f} x {rival}" if rival else "no peer finished"
            ratio += " (unconverged)" * bool(rival and not converged)
            lines.append(f"| {name} | {' | '.join(map(cell, [ours, *peers.values()]))} | {ratio} |")
    return lines


if __name__ == "__main__":
    print(*run(sys.argv[1:]), sep="\n")
