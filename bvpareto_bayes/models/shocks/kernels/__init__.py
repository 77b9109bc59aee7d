"""Compiled passes over the rows, and the log posterior made of them. Tested against `formulas`."""
