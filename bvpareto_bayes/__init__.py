"""Bayesian inference for heavy-tailed quantities hit by common shocks."""

__version__ = "0.1.0"
