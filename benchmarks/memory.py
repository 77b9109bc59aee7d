"""The memory that a process has needed."""

import resource
from pathlib import Path


def peak_bytes() -> int:
    """Linux starts a child's ``ru_maxrss`` at its parent's, so there the figure comes from ``/proc``."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
