"""The stages of a prediction and of an update, as functions that never write to their input.

`predict` and `update` put the other modules in order.
"""
