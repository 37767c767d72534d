"""From a problem's text to its checked expressions."""
