"""Public test sets, one in each module."""
