"""Calling a user's model: its arguments for one step, its points, its noise and its edges."""
