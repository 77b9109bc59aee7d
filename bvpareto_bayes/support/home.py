"""Lets a fit run where the home folder cannot be written, as in many containers and on clusters' nodes."""

import os

CACHE_HOME = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
"""As the user has it. Kernels that are already there can be read, whether or not it can be written."""


def _writable(folder: str) -> bool:
    """By trying the nearest folder that exists, since permissions say nothing of the superuser."""
    if not os.path.isabs(folder):  # The tilde of a user with no home.
        return False
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    try:
        os.mkdir(probe := os.path.join(folder, f".bvpareto-{os.urandom(8).hex()}"))
        os.rmdir(probe)
    except OSError:
        return False
    return True


def shelter() -> None:
    """Lend ArviZ and PyTensor a temporary folder if theirs cannot be written, for then they fail on being imported."""
    if os.name != "posix":
        return
    flags, pytensor = os.environ.get("PYTENSOR_FLAGS", ""), os.path.expanduser("~/.pytensor")
    configured = "compiledir" in flags or "PYTENSORRC" in os.environ or os.path.exists(f"{pytensor}rc")
    cache_fails, pytensor_fails = not _writable(CACHE_HOME), not (configured or _writable(pytensor))
    if cache_fails or pytensor_fails:
        import atexit
        import shutil
        import tempfile
        from contextlib import suppress

        with suppress(OSError):
            folder = tempfile.mkdtemp(prefix="bvpareto-")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            if cache_fails:
                os.environ["XDG_CACHE_HOME"] = folder
            if pytensor_fails:
                os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}"
