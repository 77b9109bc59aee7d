"""Priors, the problem that a fit solves, and the same as PyMC distributions and models."""
