"""The line that tied rows lie on, and the search for one."""
