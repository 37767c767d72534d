"""Solutions, and their checkpoints, pictures and exports."""
