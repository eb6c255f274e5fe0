"""A prediction by a stochastic differential equation, in legs that are each an ordinary step.

`legs` chooses their lengths. In each, `flow` integrates the drift and `noise` finds what each
component gathers: by `gathering` along its path, while `bend` says whether that is still linear.
`diffusion` splits for noise that varies, and `dynamics` calls the user's functions.
"""
