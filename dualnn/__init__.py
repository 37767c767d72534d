"""Differential equations by the dual variational principle."""
