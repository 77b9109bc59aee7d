"""How many cores there are to use."""

import os
from typing import Any

from bvpareto_bayes.support.arguments import whole_number


def core_count(cores: Any) -> int:
    """``cores``, or all that this process may use."""
    if cores is not None:
        return whole_number("cores", cores, 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
