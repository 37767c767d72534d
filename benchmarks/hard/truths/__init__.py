"""True solutions. None of them uses dualnn, not even to read the text."""
