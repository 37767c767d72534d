"""Checks for the errors that a solution and its companion would share."""
