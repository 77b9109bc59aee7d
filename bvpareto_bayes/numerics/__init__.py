"""Compilation, its cache, and elementary functions for the kernels."""
