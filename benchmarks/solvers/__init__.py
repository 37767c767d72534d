"""Each solver as its experienced users would set it up. Each module has `ladders(case)`."""
