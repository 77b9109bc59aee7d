"""Every timing, as Markdown tables."""

import os
import platform

from benchmarks import analysis, mle, phases, scaling, startup, throughput

print(f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
for module in (throughput, phases, scaling, analysis, startup, mle):
    print(f"## {module.__doc__.splitlines()[0]}\n", *module.run(), "", sep="\n", flush=True)
