"""Every timing, as Markdown tables."""

import os
import platform

from benchmarks import (
    calls,
    exposure,
    mle,
    one_column,
    phases,
    pooling,
    scaling,
    series,
    startup,
    tails,
    throughput,
    treaties,
    vines,
)

print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
for module in (
    throughput,
    phases,
    tails,
    one_column,
    vines,
    series,
    treaties,
    exposure,
    pooling,
    scaling,
    calls,
    startup,
    mle,
):
    print(f"## {module.__doc__.splitlines()[0]}\n", *module.run(), "", sep="\n", flush=True)
