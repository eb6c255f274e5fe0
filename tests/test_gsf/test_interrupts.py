"""A step happens whole or not at all, and a long call soon hears of Ctrl-C."""

import itertools
import signal
import sys
import threading
from pathlib import Path

import numba
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from numpy.testing import assert_array_equal
from scipy.spatial.transform import Rotation

import gsf
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters, kernels
from gsf.runs import progress
from gsf.runs.lanes import bank

SOURCE = str(Path(gsf.__file__).parent)
HOLDERS = ("filter.py", "filterpy.py", "lane.py", "charted.py")  # The rest makes only values.
PRIOR = GaussianMixture.gaussian([3, 1], np.diag([0.04, 0.01]))
F, Q = np.array([[1.0, 1], [0, 1]]), 0.01 * np.eye(2)
CRUISE, POSITION = Motion.linear(F, Q), Sensor.linear([1, 0], 0.25)
SPEED, SQUARE = Sensor.linear([0, 1], 0.04), Sensor(lambda x: (x[0] - 6) ** 2, 1e-3)


def z(value):
    return np.array([float(value)])


def move(x, dt):
    return x @ F.T


def position(x):
    return x[..., :1]


def settled(flt):
    for k in 4, 5.5, 5.9:  # The misfits leave scores of doubt.
        flt.predict()
        flt.update(z(k))
    return flt


def linear(**options):
    return settled(GaussianSumFilter(PRIOR, CRUISE, POSITION, **options))


def called():
    return settled(
        GaussianSumFilter(PRIOR, Motion(move, Q, True), Sensor(position, 0.25, vectorized=True))
    )


def turning():
    """The same beside a quaternion, which f turns at the speed."""

    def f(x, dt):
        turn = Rotation.from_quat(x[:, 2:]) * Rotation.from_rotvec(0.1 * x[:, [1, 1, 1]])
        return np.c_[move(x[:, :2], dt), turn.as_quat()]

    variances = [0.04, 0.01, 1e-4, 1e-4, 1e-4]
    prior = GaussianMixture.gaussian([3, 1, 0, 0, 0, 1], variances, quaternions=[(2, 3, 4, 5)])
    motion = Motion(f, lambda dt: np.full(5, 0.01 * dt), True)
    return settled(GaussianSumFilter(prior, motion, Sensor(position, 0.25, vectorized=True)))


def adapted(**attributes):
    ukf = UnscentedKalmanFilter(2, 1, 1.0, position, move, MerweScaledSigmaPoints(2, 1, 2, 0))
    ukf.x, ukf.P, ukf.Q, ukf.R = PRIOR.mean(), PRIOR.cov(), Q, 0.25
    flt = settled(GaussianSumFilter.from_filterpy(ukf))
    for name, value in attributes.items():
        setattr(flt, name, value)
    return flt


def keeping():
    return linear(history=5.0)


def edited():
    return adapted(x=[6.5, 1], Q=2 * Q)


STEPS = {
    "first predict": (lambda: GaussianSumFilter(PRIOR, CRUISE, POSITION), lambda f: f.predict()),
    "lane predict": (called, lambda f: f.predict()),
    "lane predict, other dt": (called, lambda f: f.predict(2.0)),
    "lane update": (called, lambda f: f.update(z(7))),
    "lane update, other sensor": (linear, lambda f: f.update(z(1.4), SPEED)),
    "turning predict": (turning, lambda f: f.predict(2.0)),
    "turning update": (turning, lambda f: f.update(z(7))),
    "split": (linear, lambda f: f.update(z(0.1), SQUARE)),
    "observe": (linear, lambda f: f.observe(4, 7.0)),
    "predict with history": (keeping, lambda f: f.predict()),
    "update with history": (keeping, lambda f: f.update(7.0)),
    "late sample": (keeping, lambda f: f.observe(3 - 0.1, 6.0)),
    "run": (called, lambda f: f.run([7.0, 8.5])),
    "run with history": (keeping, lambda f: f.run([7.0])),
    "smooth": (linear, lambda f: f.smooth([7.0, 8.5])),
    "filterpy predict": (edited, lambda f: f.predict()),
    "filterpy update": (edited, lambda f: f.update(z(7), R=0.5)),
    "filterpy run": (edited, lambda f: f.run([7.0])),
    "filterpy observe": (adapted, lambda f: f.observe(4, 7.0)),
    "filterpy batch": (adapted, lambda f: f.batch_filter([z(7)])),
    "filterpy mixture": (edited, lambda f: f.mixture),
}


def plain(value):
    """Return nested values in a form that == compares to the last bit."""
    if isinstance(value, GaussianMixture):
        value = value.__getstate__()
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return value if isinstance(value, float | int | str | bytes | frozenset) else None


def fate(flt):
    """Return all that a filter holds, and where it goes from there, which shows stale work."""
    held = plain(flt.__getstate__())
    flt.update(z(6.4))
    flt.predict()
    return held, flt.time, flt.x.tobytes(), flt.P.tobytes()


def traced(step, flt, on_line):
    def in_frame(frame, event, _):
        if event == "line":
            on_line(frame)
        return in_frame

    before, loud = sys.gettrace(), np.geterr()
    sys.settrace(lambda f, *_: in_frame if f.f_code.co_filename.startswith(SOURCE) else None)
    try:
        step(flt)
    finally:
        sys.settrace(before)
        left = np.seterr(**loud)
        assert left == loud or np.__version__ < "2"


def interrupt_at(number):
    count = itertools.count()

    def on_line(_):
        if next(count) == number:
            raise KeyboardInterrupt

    return on_line


@pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
@pytest.mark.parametrize("name", STEPS)
def test_a_step_happens_whole_or_not_at_all(name):
    make, step = STEPS[name]
    step(done := make())
    neither, whole, lines = fate(make()), fate(done), []
    assert neither != whole
    traced(step, make(), lambda frame: lines.append((frame.f_code.co_filename, frame.f_lineno)))
    # Each line of the code that holds the state, and a spread of the others.
    stride = len(lines) // 30 + 1
    for number, line in enumerate(lines):
        if line[0].endswith(HOLDERS) or number % stride == 0:
            with pytest.raises(KeyboardInterrupt):
                traced(step, flt := make(), interrupt_at(number))
            assert fate(flt) in (neither, whole), line


def test_a_hook_that_raises_after_the_update_leaves_the_adapter_as_it_was():
    flt = adapted()
    vars(flt)["state_add"] = lambda x, dx: 1 / 0
    with pytest.raises(ZeroDivisionError):
        flt.update(z(7))
    assert_array_equal(flt.mixture.means, adapted().mixture.means)
    assert flt.z == 5.9


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
@pytest.mark.filterwarnings("ignore::gsf.FilterWarning")
def test_a_real_signal_comes_out_as_itself_and_keeps_state_and_clock_together():
    walk = Motion(lambda x, dt: x + dt, [1e-6, 1e-6], vectorized=True)
    one, two = GaussianMixture.gaussian([0, 0], np.eye(2)), [[0, -9], [0, 9]]
    loud, before = np.geterr(), signal.signal(signal.SIGALRM, signal.default_int_handler)

    def until_interrupted(flt, seconds):
        signal.setitimer(signal.ITIMER_REAL, seconds)
        while True:
            flt.predict()

    try:
        for prior in one, GaussianMixture([1, 1], two, 2 * [np.eye(2)]):
            flt = GaussianSumFilter(prior, walk)
            for _ in range(3):
                flt.predict()
            for trial in range(100):
                with pytest.raises(KeyboardInterrupt):
                    until_interrupted(flt, 2e-4 + 1e-6 * trial)
                assert flt.x[0] == pytest.approx(flt.time, abs=1e-3)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert np.geterr() == loud


@pytest.fixture
def spans(monkeypatch):
    """The number of stages in each call of the kernels that loop over samples, by direction."""
    found, forward, back = {"on": [], "back": []}, kernels.advance_tracks, kernels.smooth_tracks

    def on(tracks, first, stop, *rest):
        found["on"].append(stop - first)
        return forward(tracks, first, stop, *rest)

    def backwards(tracks, sample, first, *rest):
        found["back"].append(sample - first)
        return back(tracks, sample, first, *rest)

    monkeypatch.setattr(bank, "lane_kernel", lambda: on)
    monkeypatch.setattr(kernels, "smooth_tracks", backwards)
    return found


def wide(r=1.0):
    prior = GaussianMixture.gaussian(np.zeros(24), np.eye(24))
    return GaussianSumFilter(
        prior, Motion.linear(0.9 * np.eye(24), np.ones(24)), Sensor.linear(np.eye(1, 24), r)
    )


LONG = np.sin(np.arange(400.0))
VERBS = {
    "run": lambda: wide().run(LONG).means,
    "smooth": lambda: wide().smooth(LONG).covs,
    "sample_paths": lambda: wide().sample_paths(LONG[:200], size=1, rng=0),
    "run_many": lambda: [track.means for track in wide().run_many([LONG, -LONG], workers=2)],
    "smooth_many": lambda: [track.means for track in wide().smooth_many([LONG, -LONG], workers=2)],
    "fit": lambda: fit_parameters(wide, {"r": 1.0}, 3 * np.sin(np.arange(100.0) ** 2)).values["r"],
}


@pytest.mark.parametrize("verb", VERBS)
def test_a_kernel_is_given_bounded_work_and_the_cuts_change_nothing(verb, spans, monkeypatch):
    cut = VERBS[verb]()
    assert 24**3 * max(spans["on"] + spans["back"]) < 3e6
    assert bool(spans["back"]) == verb.startswith("smooth")
    monkeypatch.setattr(progress, "_MOST_WORK", 2**60)
    assert_array_equal(VERBS[verb](), cut)
    assert max(spans["on"]) >= 200


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs compiled models")
def test_a_slow_compiled_model_is_given_few_stages_at_a_time(spans, monkeypatch):
    def run(seconds_a_stage):
        spans["on"].clear()
        monkeypatch.setattr(progress, "perf_counter", lambda: seconds_a_stage * sum(spans["on"]))
        return GaussianSumFilter(PRIOR, CRUISE, sensor).run(np.arange(4.0, 404)).means

    sensor = Sensor(numba.njit(lambda x: x[0]), 1.0)
    slow = run(0.004)
    assert 0.004 * max(spans["on"]) < 0.05
    assert_array_equal(run(1e-6), slow)
    assert len(spans["on"]) == 2


@pytest.mark.parametrize(
    ("verb", "options"), [("run_many", {}), ("smooth_many", {}), ("smooth_many", {"lag": 2})]
)
def test_workers_stop_at_their_next_stage(verb, options, monkeypatch):
    started, cancelled, calls = threading.Event(), threading.Event(), []

    class Watched(progress.Meter):
        def __setattr__(self, name, value):
            super().__setattr__(name, value)
            if name == "is_cancelled" and value:
                cancelled.set()

    def f(x, dt):
        if threading.current_thread() is threading.main_thread():
            assert started.wait(30)
            raise KeyboardInterrupt
        started.set()
        calls.append(cancelled.wait(30))
        return x

    monkeypatch.setattr(progress, "Meter", Watched)
    flt = GaussianSumFilter(PRIOR, Motion(f, Q, vectorized=True), POSITION)
    with pytest.raises(KeyboardInterrupt):
        getattr(flt, verb)(np.full((2, 500), 3.0), workers=2, **options)
    assert calls == [True]
