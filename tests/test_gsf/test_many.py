"""Runs through the lanes, of one series or many, against the same samples taken one by one."""

import copy
import pickle
import threading
import tracemalloc
import warnings

import numba
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_allclose, assert_array_equal

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor

F, Q, R = np.array([[1, 0.1], [-0.1, 0.98]]), np.diag([0.01, 0.02]), np.diag([0.04, 0.09])
PRIOR = GaussianMixture.gaussian([1.0, 0.5], [0.05, 0.05])
TWO_PEAKS = GaussianMixture([0.5, 0.5], [[1.5, 0], [-1.5, 0]], [0.1 * np.eye(2)] * 2)
STEPS = 12


def swing(x, dt, push=0.0):
    return np.column_stack([x[:, 0] + 0.1 * dt * x[:, 1], x[:, 1] - 0.1 * np.sin(x[:, 0]) + push])


def see(x, offset=0.0):
    return np.column_stack([x[:, 0] + offset, x[:, 1] + 0.1 * x[:, 0] ** 2])


def swing_one(x, dt):
    return np.array([x[0] + 0.1 * dt * x[1], x[1] - 0.1 * np.sin(x[0])])


def see_one_in_range(x):
    if x[0] > 1.5:
        raise ValueError("out of range")
    return np.array([x[0], x[1]])


def see_all_in_range(x):
    if (x[:, 0] > 1.5).any():
        raise ValueError("out of range")
    return x.copy()


def nonlinear(prior=PRIOR, **options):
    motion, sensor = Motion(swing, Q, vectorized=True), Sensor(see, R, vectorized=True)
    return GaussianSumFilter(prior, motion, sensor, **options)


def linear(prior=PRIOR, **options):
    return GaussianSumFilter(prior, Motion.linear(F, Q), Sensor.linear(np.eye(2), R), **options)


def readings(count=6, steps=STEPS):
    return [1.0, 0.2] + 0.2 * np.random.default_rng(0).normal(size=(count, steps, 2))


def with_holes(partial):
    zs = readings()
    zs[np.random.default_rng(1).random(zs.shape if partial else zs.shape[:2]) < 0.3] = np.nan
    zs[:, 4] = zs[2, -1] = zs[3, 0] = np.nan
    return zs


def with_outliers():
    zs = readings()
    zs[1, 3], zs[5, 7:9] = 9.0, -6.0
    return zs


def jitted(f, h, vectorized):
    return Motion(numba.njit(f), Q, vectorized), Sensor(numba.njit(h), R, vectorized=vectorized)


def compiled_each(**options):
    return GaussianSumFilter(PRIOR, *COMPILED["each"], **options)


def compiled_all(**options):
    return GaussianSumFilter(PRIOR, *COMPILED["all"], **options)


COMPILED = {
    "each": jitted(swing_one, see_one_in_range, False),
    "all": jitted(lambda x, dt: x * 0.99, see_all_in_range, True),
}


def raising(**options):
    sensor = Sensor(see_all_in_range, R, vectorized=True)
    return GaussianSumFilter(PRIOR, Motion.linear(F, Q), sensor, **options)


def turning(**options):
    prior = GaussianMixture.gaussian([3.0, 0.1], [0.05, 0.01], angles=[0])
    motion = Motion(lambda x, dt: np.array([x[0] + x[1] * dt, x[1]]), Q / 10)
    return GaussianSumFilter(prior, motion, Sensor(lambda x: x[0], 0.04, angles=[0]), **options)


def drifting(**options):
    prior = GaussianMixture.gaussian([3.0, 0.1], [0.05, 0.01], angles=[0])
    motion = Motion.linear([[1, 1], [0, 1]], np.diag([0, 0.002]))
    return GaussianSumFilter(prior, motion, Sensor(lambda x: x[0], 0.04, angles=[0]), **options)


def headings():
    return (readings()[..., 0] + 2 + 0.1 * np.arange(STEPS) + np.pi) % (2 * np.pi) - np.pi


def squared(**options):
    prior, sensor = GaussianMixture.gaussian(3.0, 0.01), Sensor(np.square, 0.3, vectorized=True)
    return GaussianSumFilter(prior, Motion.linear(1.0, 0.05), sensor, **options)


def some_near_zero():
    levels = np.linspace(3, [3, 0, 3.5, 3, 0, 3], STEPS).T
    return levels**2 + readings()[..., 0] - 1


def switching(**options):
    motion = Motion.switching([Motion.linear(F, Q), Motion.linear(F, 9 * Q)], [[0.9, 0.1]] * 2)
    return GaussianSumFilter(PRIOR, motion, Sensor.linear(np.eye(2), R), **options)


UNEVEN = np.cumsum([0, 1, 0.5, 0, 2, 1, 1, 0, 0, 0.3, 1, 1])
INPUTS = {
    "motion_inputs": [{"push": 0.05} if i % 3 else None for i in range(STEPS)],
    "sensor_inputs": [{"offset": 0.1} if i % 2 else {"R": 2 * R} for i in range(STEPS)],
}
OTHER = Sensor.linear(np.eye(2), GaussianMixture([0.9, 0.1], np.zeros((2, 2)), [R, 20 * R]))
CASES = {
    "linear": (linear, readings(), {}),
    "linear with gaps": (linear, with_holes(False), {}),
    "gaps": (nonlinear, with_holes(False), {}),
    "partial gaps": (nonlinear, with_holes(True), {}),
    "gate": (lambda **more: nonlinear(gate=0.999, **more), with_outliers(), {}),
    "no splitter": (lambda **more: nonlinear(splitter=None, **more), readings(), {}),
    "uneven times": (nonlinear, with_holes(False), {"times": UNEVEN}),
    "inputs": (nonlinear, readings(), INPUTS),
    "sensors": (nonlinear, readings(3), {"sensors": [OTHER, None, None] * 4}),
    "lengths": (
        nonlinear,
        [zs[:n] for zs, n in zip(readings(), (9, 12, 0, 1, 7, 9), strict=True)],
        {},
    ),
    "lists": (linear, [[None, [1, 0], [1, 0.2]], [None] * 3, [[1, 0]] * 3], {}),
    "angles": (turning, headings(), {}),
    "splits": (squared, some_near_zero(), {}),
    "a matrix, splits and uneven times": (squared, some_near_zero(), {"times": UNEVEN}),
    "a matrix and partial gaps": (linear, with_holes(True), {}),
    "a matrix and an angle": (drifting, headings(), {}),
    "one sample": (linear, readings(5, 1), {}),
    "two peaks": (lambda **more: linear(TWO_PEAKS, **more), readings(2), {}),
    "switching": (switching, readings(2), {}),
    "raises": (raising, with_holes(False)[:3, :6], {}),
    "njit per point": (compiled_each, with_holes(False), {"times": UNEVEN}),
    "njit vectorised": (compiled_all, with_holes(False), {}),
}
FIELDS = "times", "means", "covs", "log_likelihoods", "nis"
FLAGS = "components", "rejected", "doubtful", "budget_exhausted"


def assert_same(track, expected):
    for name in FIELDS:
        assert_allclose(getattr(track, name), getattr(expected, name), 1e-7, 1e-10, err_msg=name)
    for name in FLAGS:
        assert_array_equal(getattr(track, name), getattr(expected, name), err_msg=name)
    if np.isfinite(expected.nis).any():
        assert_allclose(track.innovations, expected.innovations, 1e-7, 1e-10)
    for mixture, mean, count in zip(track.mixtures, track.means, track.components, strict=True):
        assert len(mixture) == count
        assert_allclose(mixture.mean(), mean, atol=1e-12)


@pytest.mark.parametrize("verb", ["run", "smooth"])
@pytest.mark.parametrize("case", CASES)
def test_the_lanes_agree_with_whole_steps(case, verb):
    make, series, options = CASES[case]
    flt = make()
    tracks = getattr(flt, f"{verb}_many")(series, **options)
    assert flt.time == 0
    assert_array_equal(flt.x, make().x)
    for zs, track in zip(series, tracks, strict=True):
        # A filter with a history takes every sample through `Stepper.advance`.
        expected = getattr(make(history=1), verb)(zs, **options)
        assert_same(track, expected)
        assert_same(getattr(make(), verb)(zs, **options), expected)


@pytest.mark.parametrize("case", ["linear with gaps", "splits", "two peaks", "gaps", "lengths"])
def test_smoothing_needs_no_kept_mixtures(case):
    make, series, _ = CASES[case]
    for zs, track in zip(series, make().smooth_many(series, keep_mixtures=False), strict=True):
        expected = make(history=1).smooth(zs)
        assert track.mixtures is None
        assert_allclose(track.means, expected.means, 1e-7, 1e-10)
        assert_allclose(track.covs, expected.covs, 1e-7, 1e-10)


def test_the_cases_leave_the_lanes_as_meant():
    sizes = [track.components.max() for track in squared().run_many(some_near_zero())]
    assert min(sizes) == 1 < max(sizes)
    tracks = nonlinear(gate=0.999).run_many(with_outliers())
    assert [track.rejected.sum() for track in tracks] == [0, 1, 0, 0, 0, 2]


def test_series_share_their_model_calls_although_one_splits():
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return see(x)

    flt = GaussianSumFilter(PRIOR, Motion.linear(F, Q), Sensor(counted, R, vectorized=True))
    own_times = [
        {"zs": zs[:n], "times": np.arange(1.0, n + 1)} for zs in readings(20) for n in (9, 12)
    ]
    flt.run_many(own_times)
    assert len(sizes) < 2 * STEPS
    sizes.clear()
    odd = {"zs": readings(1)[0], "prior": TWO_PEAKS}
    flt.run_many([odd])
    alone = len(sizes)
    flt.run_many([odd, *readings(40)])
    assert len(sizes) - 2 * alone < 2 * STEPS


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("lag", [None, 2])
def test_a_series_may_bring_its_own_arguments(workers, lag):
    zs, shared = readings(), np.arange(1.0, STEPS + 1)
    own = [{}, {"times": UNEVEN}, {"prior": TWO_PEAKS}, INPUTS, {"times": shared + 0.5}, {}]
    series = [{"zs": each, **more} for each, more in zip(zs, own, strict=True)]
    tracks = nonlinear().smooth_many(iter(series), shared, workers=workers, lag=lag)
    for item, track in zip(series, tracks, strict=True):
        flt = nonlinear(item.pop("prior", PRIOR))
        assert_same(track, flt.smooth(**{"times": shared, **item}, lag=lag))


def test_series_start_where_the_filter_is():
    flt = nonlinear(history=5)
    flt.run(readings(1)[0])
    (track,) = flt.run_many(readings(2)[1:])
    assert_same(pickle.loads(pickle.dumps(track)), flt.run(readings(2)[1]))
    assert flt.run_many([]) == []


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_names_its_series(workers):
    zs = readings()
    zs[4, 7, 1] = np.inf
    with pytest.raises(ValueError, match=r"series 4, sample 7 at time 8\.0: z must be finite"):
        linear().run_many(zs, workers=workers)

    def table_ends(x):
        if x.max() > 50:
            raise KeyError("beyond the table")
        return x

    flt = GaussianSumFilter(PRIOR, Motion.linear(F, Q), Sensor(table_ends, R, vectorized=True))
    far = {"zs": zs[0], "prior": GaussianMixture.gaussian([99.0, 0], [1, 1])}
    with pytest.raises(KeyError) as caught:
        flt.run_many([*zs[:3], far], workers=workers)
    assert caught.value.__notes__ == ["in series 3, sample 0 at time 1.0"]


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        ([[[1, 0]], {"z": []}], {}, "series 1: a series needs the key 'zs'"),
        ([{"zs": [], "time": []}], {}, "this one has 'zs', 'time'"),
        ([[[1, 0]] * 2, [[1, 0]]], {"times": [1, 2]}, "series 1: times has shape"),
        ([{"zs": [], "prior": GaussianMixture.gaussian(0, 1)}], {}, "prior has 1 dimensions"),
        ([[[1, 0]], [[1, 0, 0]]], {}, "series 1, sample 0 .* z has shape"),
        ([[[np.nan] * 3]], {}, "series 0, sample 0 .* z has shape"),
        (np.array(1.0), {}, "series must be an array"),
        ({"zs": []}, {}, "series must be an array"),
        ([1.0], {}, "zs must be of type Iterable"),
        ([], {"workers": 0}, "workers must be 1 or more"),
        ([], {"workers": 1.5}, "workers must be an integer"),
    ],
)
def test_bad_series_are_refused(series, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear().run_many(series, **options)


@pytest.mark.parametrize("lag", [None, 1])
def test_a_warning_names_its_series(lag):
    zs = readings()
    zs[3, 4:] += 20 * (-1) ** np.arange(STEPS - 4)[:, None]
    with pytest.warns(FilterWarning, match="series 3, at time") as caught:
        tracks = linear().smooth_many(zs, lag=lag)
    assert len(caught) == 1
    assert [track.doubtful.any() for track in tracks] == [False] * 3 + [True] + [False] * 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_same(tracks[3], linear(history=1).smooth(zs[3], lag=lag))


def test_workers_are_threads_that_run_at_once():
    meeting = threading.Barrier(2, timeout=20)

    def waiting(x):
        meeting.wait()
        return x

    flt = GaussianSumFilter(PRIOR, Motion.linear(F, Q), Sensor(waiting, R, vectorized=True))
    tracks = flt.run_many(readings(2, 3), workers=2)
    assert_same(tracks[1], linear().run(readings(2, 3)[1]))


@pytest.mark.parametrize("workers", [2, 3])
def test_workers_take_each_of_many_tasks_once(workers):
    threads = []

    def noting(x):
        threads.append(threading.get_ident())
        return see(x)

    series = [{"zs": zs, "times": [1, 2 + n / 50]} for n, zs in enumerate(readings(40, 2))]
    noted = GaussianSumFilter(PRIOR, Motion(swing, Q, True), Sensor(noting, R, vectorized=True))
    noted.run_many(series)
    calls = len(threads)
    for track, own in zip(noted.run_many(series, workers=workers), series, strict=True):
        assert_same(track, nonlinear().run(**own))
    assert len(threads) == 2 * calls
    assert len(set(threads)) <= workers


def test_progress_is_shown_and_changes_nothing(capsys):
    tracks = squared().smooth_many(some_near_zero(), progress=True)
    assert "100%" in capsys.readouterr().err
    assert_same(tracks[1], squared().smooth(some_near_zero()[1]))


def memory_beyond_the_results(verb, zs):
    verb(zs[:2])
    tracemalloc.start()
    tracks = verb(zs)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(tracks) == len(zs)
    return peak - kept


def test_working_memory_does_not_grow_with_the_series():
    few, many = (
        memory_beyond_the_results(linear().smooth_many, readings(count, 5))
        for count in (1024, 5120)
    )
    assert many < 1.5 * few


def test_a_matrix_smooths_in_the_memory_of_a_run():
    flt, zs = linear(), readings(20, 500)
    run, smooth = (memory_beyond_the_results(verb, zs) for verb in (flt.run_many, flt.smooth_many))
    assert smooth < 1.2 * run


def test_innovations_and_nis_are_those_of_the_reports():
    zs, flt = with_holes(True)[0], nonlinear(TWO_PEAKS)
    track = copy.copy(flt).run(zs)
    for z, innovation, nis in zip(zs, track.innovations, track.nis, strict=True):
        flt.predict()
        report, seen = flt.update(z), np.isfinite(z)
        miss, cov = report.innovation[seen], report.innovation_cov[np.ix_(seen, seen)]
        assert_allclose(innovation, report.innovation, atol=1e-9)
        assert_allclose(nis, miss @ np.linalg.solve(cov, miss) if seen.any() else np.nan)


def test_innovations_are_as_long_as_the_longest_z():
    first = Sensor.linear([[1.0, 0]], 0.95)
    track = linear().run([3.0, None, [1, 0]], [0, 1, 2], sensors=[first, None, None])
    assert_allclose(track.innovations[:2], [[2, np.nan], [np.nan, np.nan]])
    assert_allclose(track.nis[:2], [4, np.nan])


def test_the_nis_of_a_noise_free_sensor():
    prior, sensor = GaussianMixture.gaussian([0, 0], [1, 0]), Sensor.linear(np.eye(2), [0, 0])
    track = GaussianSumFilter(prior, Motion.linear(np.eye(2), [1, 0]), sensor).run([[2, 0], [2, 1]])
    assert_allclose(track.nis, [2, np.inf])


def wrapped():
    ukf = UnscentedKalmanFilter(2, 2, 0.5, np.copy, swing_one, MerweScaledSigmaPoints(2, 1, 2, 0))
    flt = GaussianSumFilter.from_filterpy(ukf)
    flt.x, flt.P, flt.Q, flt.R = PRIOR.mean(), PRIOR.cov(), Q, R
    return flt


def test_a_wrapped_filter_takes_many_series():
    flt = wrapped()
    for verb in "run", "smooth":
        for zs, track in zip(readings(), getattr(flt, f"{verb}_many")(readings()), strict=True):
            assert_same(track, getattr(wrapped(), verb)(zs))
    assert_allclose(flt.x, PRIOR.mean())
    assert_array_equal(flt.x_post, wrapped().x_post)


def test_a_wrapped_filter_forecasts_and_draws_paths():
    flt, stepped, zs = wrapped(), wrapped(), readings()[0]
    stepped.predict()
    stepped.predict()
    assert_allclose(flt.forecast([0.5, 1.0]).means[-1], stepped.x, atol=1e-3)
    paths = flt.sample_paths(zs, size=2000, rng=0)
    assert_allclose(paths.mean(axis=0), flt.smooth(zs).means, atol=0.02)
