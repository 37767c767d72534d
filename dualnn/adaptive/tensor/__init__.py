"""Tensor-product meshes, and the algebra of their cells."""
