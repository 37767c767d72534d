"""A specification with its values, restated as local equations on its domain."""
