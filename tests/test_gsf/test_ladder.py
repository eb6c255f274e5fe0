"""Each kind of update ends on the rung that is meant for it."""

import numpy as np
import pytest

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from gsf.step.check import ladder


@pytest.mark.parametrize(
    ("rung", "h", "R", "z"),
    [
        ("split", lambda x: x[0] + 0.1 * x[0] ** 2, 0.1, 0.1),
        ("linearised again", lambda x: x[0] + 0.01 * x[0] ** 2, 1e-8, 0.5),
        ("split further", lambda x: x[0] + 0.02 * x[0] ** 2, 0.05, 3.0),
        ("by groups", lambda x: (x + 1) ** 2, [1e-4, 1e-4], [1.0, 0.5]),
        ("searched", lambda x: x[0] ** 2, 1e-4, 25.0),
    ],
)
def test_which_rung_an_update_takes(monkeypatch, rung, h, R, z):
    climb, taken = ladder.climb, []
    monkeypatch.setattr(ladder, "climb", lambda first: taken.append(climb(first)) or taken[-1])
    prior, still = GaussianMixture.gaussian([0, 0], np.eye(2)), Motion.linear(np.eye(2), [0, 0])
    GaussianSumFilter(prior, still, Sensor(h, R)).update(z)
    assert taken[-1].rung == rung
