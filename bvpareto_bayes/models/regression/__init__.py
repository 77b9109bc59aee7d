"""Covariates, on a model of any kind."""
