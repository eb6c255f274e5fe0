"""Input as people have it: dates, data frames, rounded matrices, and noise that varies."""

import datetime
import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor

pytestmark = pytest.mark.filterwarnings("error")
STANDARD = GaussianMixture.gaussian(0, 1)
WALK = Motion.linear(1, lambda dt: dt)


def walker(motion=WALK, sensor=None, **options):
    return GaussianSumFilter(STANDARD, motion, sensor or Sensor.linear(1, 1), **options)


def test_odometry_at_a_repeated_time_is_not_dropped_in_silence():
    flt = walker(Motion(lambda x, dt, step: x + step, 0))
    with pytest.warns(FilterWarning, match="motion_inputs step .* time 1 are dropped"):
        flt.run([None] * 3, [1, 1, 2], motion_inputs=[{"step": 1}] * 3)


def test_a_rate_at_a_repeated_time_loses_nothing():
    flt = walker(Motion(lambda x, dt, speed: x + speed * dt, 0))
    assert flt.run([None] * 3, [1, 1, 2], motion_inputs=[{"speed": 1}] * 3).means[-1] == 2


@pytest.mark.parametrize("times", [[1.2e9], [1.2e9, 1.2e9 + 1], [36_000, 36_001]])
def test_a_clock_left_at_zero(times):
    with pytest.warns(FilterWarning, match=f"time={times[0]:.0f}"):
        walker().run(np.zeros(len(times)), times)
    assert walker(time=times[0]).run(np.zeros(len(times)), times).covs[0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "dt", [np.timedelta64(10**9, "ns"), datetime.timedelta(seconds=1), pd.Timedelta("1s")]
)
def test_a_duration_is_in_seconds(dt):
    flt = walker()
    flt.predict(dt)
    assert_allclose([flt.P[0, 0], flt.time], [2, 1])


def test_a_date_is_no_duration():
    with pytest.raises(TypeError, match="not the date"):
        walker().predict(np.datetime64("2020-01-01"))


@pytest.mark.parametrize("zone", [None, "Europe/Oslo"])
@pytest.mark.parametrize("form", [lambda index: index, list, lambda index: index.to_pydatetime()])
def test_a_data_frame_with_dates_and_missing_values(zone, form):
    index = pd.Timestamp("2024-03-01", tz=zone) + pd.to_timedelta([0, 0.001, 2.5], "s")
    frame = pd.DataFrame({"a": [1, pd.NA, 2], "b": [pd.NA, pd.NA, 4]}, index, dtype="Float64")
    sensor = Sensor.linear([[1], [2]], [1, 1])
    track = walker(sensor=sensor).run(frame, form(frame.index))
    plain = walker(sensor=sensor).run([[1, np.nan], None, [2, 4]], [0, 0.001, 2.5])
    assert_allclose(track.means, plain.means, rtol=1e-12)
    assert_allclose(track.covs, plain.covs, rtol=1e-12)
    assert track.times[0] == index[0].timestamp()
    earlier = walker(sensor=sensor, time=index[0] - pd.Timedelta("3s"))
    assert_allclose(earlier.run([pd.NA], index[:1]).covs, 4)


def test_an_index_of_dates_is_not_ignored_in_silence():
    series = pd.Series([1.0, 2.0], pd.to_datetime(["2024-03-01", "2024-03-02"]))
    with pytest.warns(FilterWarning, match=r"times=frame\.index"):
        walker().run(series)


def test_a_singular_covariance_typed_to_a_few_digits():
    Q = np.array([[3.9e-5, 0.00156], [0.00156, 0.0623]])
    flt = GaussianSumFilter(GaussianMixture.gaussian([0, 0], Q), Motion(lambda x, dt: x, Q))
    flt.predict()
    assert_allclose(flt.P, 2 * Q, rtol=1e-3)
    assert np.linalg.eigvalsh(flt.P)[0] > -1e-18
    with pytest.raises(ValueError, match="correlation exceeds 1"):
        Motion.linear(np.eye(2), [[1, 1.02], [1.02, 1]])


@pytest.mark.parametrize(
    "motion",
    [
        Motion(lambda x, dt, speed: x + speed * dt, lambda dt, speed: dt * speed**2),
        Motion(lambda x, dt, speed: x + speed * dt, lambda dt, **inputs: dt * inputs["speed"] ** 2),
        Motion(lambda x, dt: x, lambda dt, speed=0: dt * speed**2),
        Motion.linear(1, lambda dt, speed: dt * speed**2),
        Motion(lambda x, dt, speed: x, functools.partial(lambda dt, speed: dt * speed, speed=9)),
    ],
)
def test_q_takes_the_inputs_that_it_names(motion):
    flt = walker(motion)
    flt.predict(2, speed=3)
    assert_allclose(flt.P, 19)


def test_an_input_that_nothing_takes_is_an_error():
    with pytest.raises(TypeError, match="sped"):
        walker(Motion(lambda x, dt: x, lambda dt, speed=0: speed)).predict(sped=3)


@pytest.mark.parametrize(
    ("sensor", "name"),
    [
        (Sensor(lambda x: x, lambda variance: variance), "variance"),
        (Sensor(lambda x: x, lambda R: R), "R"),
        (Sensor(lambda x: x, 100), "R"),
        (Sensor.linear(1, 100), "R"),
    ],
)
def test_an_r_for_each_sample(sensor, name):
    inputs = [{name: 1}, None, {name: 0.5}]
    track = walker(sensor=sensor).run([2, None, 2], [0, 0, 0], sensor_inputs=inputs)
    assert_allclose(track.covs.ravel(), [0.5, 0.5, 0.25])


def test_an_h_that_takes_r_still_gets_it():
    track = walker(sensor=Sensor(lambda x, R: R * x, 1)).run([0], [0], sensor_inputs=[{"R": 3}])
    assert_allclose(track.covs, 0.1)


def test_variances_as_a_vector():
    prior = GaussianMixture.gaussian([0, 0], [1, 2])
    flt = GaussianSumFilter(
        prior, Motion.linear(np.eye(2), [1, 2]), Sensor.linear(np.eye(2), [2, 4])
    )
    flt.run([[0, 0]])
    flt.update([0, 0], R=[1, 2])
    assert_allclose(flt.P, np.diag([0.5, 1]))


def test_a_scan_of_any_length_is_its_pairs_one_after_another():
    landmarks = np.random.default_rng(0).uniform(-50, 50, (17, 2))

    def h(x, seen):
        east, north = (landmarks[seen] - x).T
        return np.column_stack([np.hypot(east, north), np.arctan2(north, east)]).ravel()

    sensor = Sensor(h, lambda seen: np.tile([0.01, 1e-4], len(seen)), angles=range(1, 34, 2))
    prior, still = GaussianMixture.gaussian([0, 0], [0.01, 0.01]), Motion.linear(np.eye(2), [0, 0])
    scans = [[3, 5], [], list(range(17)), [8]]
    zs = [h(np.array([0.1, 0]), seen) + np.tile([0, 2 * np.pi], len(seen)) for seen in scans]
    whole, by_pairs = (GaussianSumFilter(prior, still, sensor) for _ in range(2))
    whole.run(zs, sensor_inputs=[{"seen": seen} for seen in scans])
    for z, seen in zip(zs, scans, strict=True):
        for pair, landmark in zip(z.reshape(-1, 2), seen, strict=True):
            by_pairs.update(pair, seen=[landmark])
    assert_allclose(whole.x, by_pairs.x, atol=1e-3)
    assert_allclose(whole.x, [0.1, 0], atol=0.01)
