"""Tables, thresholds, rounding grids, tie lines and the bundled data sets."""
