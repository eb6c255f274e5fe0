"""Attitude and inertial navigation: their models, their data, and the filters that are usual."""
