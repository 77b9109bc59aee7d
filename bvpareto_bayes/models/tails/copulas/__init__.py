"""The pair copulas. Each is the ``COPULA`` of a file that is named after it, and is listed in the registry."""
