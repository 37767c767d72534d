"""The dual problem's matrices, cell by cell, and their factors: the same on any kind of mesh."""
