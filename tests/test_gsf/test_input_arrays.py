"""Inputs by name, as arrays or a data frame, against the same inputs as a dict for each sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters

RNG, COUNT = np.random.default_rng(0), 30
PUSHES, GAINS, ZS = RNG.normal(size=(COUNT, 2)), RNG.uniform(1, 2, COUNT), RNG.normal(size=COUNT)
EACH = {
    "motion_inputs": [{"push": push} for push in PUSHES],
    "sensor_inputs": [{"gain": gain, "R": gain**2} for gain in GAINS],
}
ARRAYS = {"motion_inputs": {"push": PUSHES}, "sensor_inputs": {"gain": GAINS, "R": GAINS**2}}
LISTS = {name: {key: own.tolist() for key, own in each.items()} for name, each in ARRAYS.items()}
FRAMES = {
    "motion_inputs": pd.concat({"push": pd.DataFrame(PUSHES, columns=["x", "y"])}, axis=1),
    "sensor_inputs": pd.DataFrame(ARRAYS["sensor_inputs"], index=np.arange(COUNT)[::-1]),
}
SCALED = Sensor(lambda x, gain: gain * x[0], 1.0)


def build(q=1.0):
    motion = Motion(lambda x, dt, push: 0.5 * x + dt * push, q * np.eye(2))
    return GaussianSumFilter(GaussianMixture.gaussian([0, 0], [1, 1]), motion, SCALED)


VERBS = {
    "run": lambda given: build().run(ZS, **given).means,
    "lag": lambda given: build().smooth(ZS, lag=2, **given).means,
    "paths": lambda given: build().sample_paths(ZS, size=2, rng=0, **given),
    "many": lambda given: [t.means for t in build().smooth_many([ZS, -ZS], **given)],
    "own": lambda given: build().run_many([{"zs": ZS, **given}])[0].means,
    "forecast": lambda given: (
        build().forecast(np.arange(1, COUNT + 1), motion_inputs=given["motion_inputs"]).means
    ),
    "fit": lambda given: fit_parameters(build, {"q": 30.0}, ZS, **given).values["q"],
}


@pytest.mark.parametrize("verb", VERBS)
def test_every_verb_takes_inputs_by_name(verb):
    expected = VERBS[verb](EACH)
    for given in ARRAYS, LISTS, FRAMES:
        assert_allclose(VERBS[verb](given), expected, rtol=1e-12)


def test_series_with_their_own_arrays_are_not_mixed_up():
    series = [{"zs": ZS, **ARRAYS, "motion_inputs": {"push": k * PUSHES}} for k in range(4)]
    for track, own in zip(build().run_many(series), series, strict=True):
        assert_allclose(track.means, build().run(**own).means)


def test_each_sensor_gets_the_inputs_that_it_takes():
    sensors, moving = COUNT // 2 * [Sensor.linear([0, 1], 1), None], ARRAYS["motion_inputs"]
    each = [{"gain": gain} if i % 2 else None for i, gain in enumerate(GAINS)]
    tracks = [
        build().run(ZS, sensors=sensors, motion_inputs=moving, sensor_inputs=inputs)
        for inputs in (each, {"gain": GAINS})
    ]
    assert_array_equal(tracks[0].means, tracks[1].means)


@pytest.mark.parametrize(
    ("inputs", "error", "message"),
    [
        (
            {"push": PUSHES[1:]},
            ValueError,
            r"motion_inputs\['push'\] has 29 rows, but there are 30",
        ),
        ({"push": 1.0}, TypeError, "a row for each sample"),
        (pd.DataFrame(PUSHES), TypeError, "named by the keywords"),
        ({"shove": PUSHES}, TypeError, "shove"),
    ],
)
def test_mistakes_are_named(inputs, error, message):
    with pytest.raises(error, match=message):
        build().run(ZS, motion_inputs=inputs, sensor_inputs=ARRAYS["sensor_inputs"])
