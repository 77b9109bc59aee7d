"""Timings and simulation studies. Run them from the project's root, as ``python -m benchmarks.NAME``."""
