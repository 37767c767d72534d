"""The command-line application, plots and export."""
