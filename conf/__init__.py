"""The configuration, built-in problems and experiments, installed as dualnn.conf."""
