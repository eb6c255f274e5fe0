"""A prediction by a stochastic differential equation, in legs that are each an ordinary step."""
