"""The fits, by either school: from data and options to a result, and its file."""
