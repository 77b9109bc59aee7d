"""The laws of single columns above their thresholds, one file a kind."""
