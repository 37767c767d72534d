"""Files: checkpoints with their migrations, and exports."""
