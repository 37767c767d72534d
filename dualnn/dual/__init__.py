"""The paper's scheme: the dual functional, the dual-to-primal map and the closed forms."""
