"""Inverses of the linearised equations behind one interface, and the cache that keeps them."""
