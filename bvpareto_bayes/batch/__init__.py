"""Run specifications, many fits, and simulation studies: on local cores, or on a Dask cluster."""
