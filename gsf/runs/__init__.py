"""Whole sequences: reading their samples, and stepping through them."""
