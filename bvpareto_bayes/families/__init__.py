"""The shock core, its margins and compounding, and the NumPy distributions built on them."""
