"""Three or more columns, joined by a regular vine of pair copulas."""
