"""The validated sample: labels, censoring, thresholds, grids and events."""
