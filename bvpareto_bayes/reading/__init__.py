"""Files and tables in, a data frame out. Nothing here knows any statistics."""
