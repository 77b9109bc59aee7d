"""Covariates: the terms that a model of any kind holds, and what they do to its law and its target."""
