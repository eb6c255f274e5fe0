"""A linear model for each component, made good by splitting, and the correction that it gives."""
