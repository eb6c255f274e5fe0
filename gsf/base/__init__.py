"""What mixtures, models and steps all stand on: arrays, checks, densities and merges."""
