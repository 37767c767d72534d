"""From text to a first-order system."""
