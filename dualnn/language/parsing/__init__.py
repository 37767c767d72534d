"""From lines of text to expression trees."""
