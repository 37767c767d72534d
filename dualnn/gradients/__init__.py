"""Derivatives of the default solver's solution by a problem's constants."""
