"""A mixture times any function of the state: a likelihood, or a field of view."""
