"""Unknown constants and functions, from measurements."""
