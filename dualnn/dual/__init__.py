"""The dual functional and its discretisations."""
