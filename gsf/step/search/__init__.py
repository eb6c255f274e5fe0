"""Finding a posterior that splitting the prior cannot reach.

`posterior` puts the stages in order: `modes` finds where the density peaks, `cover` puts a
Gaussian on each peak, and `fit` shapes those by importance sampling. All work on a `target`.
"""
