"""Which columns are joined, and how: nothing for one column, and a pair copula for two. More are in ``vine``."""
