"""Samples as they arrive, some of them late."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor


def drift(x, dt, speed=0.0):
    return x + dt * (speed + np.sin(x))


def spread(dt):
    return 0.1 * dt


def make(**options):
    prior = GaussianMixture.gaussian(1, 1)
    return GaussianSumFilter(prior, Motion(drift, spread), Sensor(np.square, 1), **options)


def test_any_order_within_the_history_gives_the_sorted_result_through_checkpoints():
    rng = np.random.default_rng(0)
    times, zs = np.sort(rng.integers(1, 60, 25)) / 10, rng.uniform(4, 10, 25)
    arrival = np.argsort(times + rng.uniform(0, 1.5, 25))
    flt, buffer = make(history=1.5), np.empty(1)
    for i in arrival:
        buffer[0] = zs[i]
        flt.observe(times[i], buffer, motion_inputs={"speed": times[i] / 10})
        flt = pickle.loads(pickle.dumps(flt)) if i % 3 == 0 else flt
    order = arrival[np.argsort(times[arrival], kind="stable")]
    whole = make()
    whole.run(zs[order], times[order], motion_inputs=[{"speed": t / 10} for t in times[order]])
    assert (np.diff(times[arrival]) < 0).sum() > 5
    assert_array_equal(flt.mixture.means, whole.mixture.means)
    assert_array_equal(flt.mixture.covs, whole.mixture.covs)
    assert flt.time == whole.time


def test_a_late_sample_fits_among_steps_of_any_kind_and_is_reported_at_its_own_time():
    flt = make(history=5)
    flt.run([4, 5], [1, 2])
    flt.predict(2)
    flt.update(9, R=2)
    late = flt.observe(3, 7)
    flt.observe(0.5, 3)
    track = make().run([3, 4, 5, 7, 9], [0.5, 1, 2, 3, 4], sensor_inputs=[None] * 4 + [{"R": 2}])
    assert_allclose(flt.x, track.means[-1], rtol=1e-12)
    assert late.log_likelihood == make().run([4, 5, 7], [1, 2, 3]).log_likelihoods[-1]


@pytest.mark.parametrize(
    ("options", "time", "z", "message"),
    [
        ({}, 9.5, 4, "0.5 late, and history=0"),
        ({"history": 2}, 7.9, 4, "longer history="),
        ({"history": 20}, -1, 4, "before the filter's history begins"),
        ({"history": 2}, 9, [4, 4], "shape"),
    ],
)
def test_a_refused_sample_changes_nothing(options, time, z, message):
    flt = make(**options)
    flt.observe(5, 4)
    flt.observe(10, 9)
    before = pickle.dumps(flt)
    with pytest.raises(ValueError, match=message):
        flt.observe(time, z)
    assert pickle.dumps(flt) == before


def test_memory_is_bounded_by_the_history():
    prior = GaussianMixture.gaussian(0, 1)
    flt, sizes = GaussianSumFilter(prior, Motion.linear(1, 1), Sensor.linear(1, 1), history=3), []
    for time in range(1, 200):
        flt.observe(time, 0.0)
        sizes.append(len(pickle.dumps(flt)))
    assert sizes[-1] == sizes[20] > sizes[0]


def test_dates():
    start, flt = np.datetime64("2024-03-01T12:00:00"), make(history=np.timedelta64(1, "m"))
    for seconds, z in [(0, 2), (2, 6), (1, 4)]:
        flt.observe(start + np.timedelta64(seconds, "s"), z)
    assert_allclose(flt.x, make().run([2, 4, 6], [0, 1, 2]).means[-1])
