"""Meshes of curved triangles, for regions."""
