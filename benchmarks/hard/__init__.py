"""The problems of `trust.py`, their true solutions, and how an answer is judged."""
