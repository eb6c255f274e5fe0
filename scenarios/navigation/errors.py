"""Scoring a state with quaternions: each becomes its rotation from the truth, in degrees.

The state loses the entry of each w by that, and the true rotations are zero.
"""

from collections.abc import Sequence

import numpy as np

from scenarios.arrays import Array
from scenarios.navigation.quaternions import LEVEL, rotation_between

Named = Sequence[Sequence[int]]


def without_ws(entries: Sequence[int], quaternions: Named) -> list[int]:
    """Return where entries of the state stand afterwards."""
    return [entry - sum(each[3] < entry for each in quaternions) for entry in entries]


def from_truth(states: Array, truth: Array, quaternions: Named) -> Array:
    """Convert `states` (..., d). A quaternion that the truth (..., k) lacks is not scored."""
    states, held = states.copy(), [list(q) for q in quaternions if max(q) < states.shape[-1]]
    for each in held:
        true = truth[..., each] if max(each) < truth.shape[-1] else LEVEL
        states[..., each[:3]] = np.degrees(rotation_between(true, states[..., each]))
    return np.delete(states, [each[3] for each in held], axis=-1)
