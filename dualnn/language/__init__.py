"""From a problem file to its specification and its values."""
