"""Solvers and their results."""
