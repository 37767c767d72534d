"""Sets in space: the box, and shapes with their curves and outlines."""
