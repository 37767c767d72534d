"""From a problem's expressions to a checked, scaled first-order system."""
