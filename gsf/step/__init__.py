"""A prediction, an update and a step back, as functions that never write to their input.

`predict`, `update` and `backward` put the work in order. Each folder has one role in it: `model`
calls the user's functions, `split` gives components a linear model each, `check` decides whether
to believe the result, `search` finds the posterior if not, and `alternatives` weighs several.
"""
