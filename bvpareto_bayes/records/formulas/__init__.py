"""Covariates: the formulas that name them, their columns as numbers, and the terms that are made of those."""
