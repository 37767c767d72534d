"""Cells with tags, their maps and their refinement."""
