"""Whether to believe an update, and what to try if not."""
