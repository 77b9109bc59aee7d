"""Estimators that serve more than one kind of model."""
