"""Seeded families of problems that aim at the weak spots of an adaptive solver."""
