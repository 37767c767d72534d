"""Finite elements on any mesh: one basis, and one assembly from a trial and a test space."""
