"""The default solver: it adapts meshes and slices, and estimates and guards the error."""
