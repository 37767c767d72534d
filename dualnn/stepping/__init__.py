"""The solution of one slice on one mesh: the two schemes, Newton's method and the stepper."""
