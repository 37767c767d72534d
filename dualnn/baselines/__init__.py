"""What dualnn is compared with."""
