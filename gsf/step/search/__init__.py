"""Finding a product of prior and likelihood that no split of the prior can reach.

A `target` holds that product in the `directions` that the model reads. Its modes come from
`descent` for a `sensor`, and from `clouds` for any other likelihood. Either way, `cover` puts a
Gaussian on each mode, and `posterior` has `fit` shape them, all within one budget.
"""
