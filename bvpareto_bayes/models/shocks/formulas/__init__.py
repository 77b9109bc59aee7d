"""The shock families' formulas, each written once for NumPy and PyTensor."""
