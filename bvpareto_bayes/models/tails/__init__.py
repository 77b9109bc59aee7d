"""Generalised Pareto margins above thresholds, joined by a copula, under the censored likelihood of every row."""
