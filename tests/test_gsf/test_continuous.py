"""Motions in continuous time through every verb, against closed forms and exact linear filters."""

import copy
import math
import pickle
import warnings

import mpmath
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.spatial.transform import Rotation

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters
from gsf.step.continuous import flow

A = np.array([[0.0, 1.0], [-2.0, -0.3]])
G, QC = np.array([[0.0], [1.0]]), 0.2
PRIOR = GaussianMixture.gaussian([1.0, 0.0], [0.3, 0.5])
SENSOR = Sensor.linear([1.0, 0.0], 0.04)
TIMES = np.array([0.0, 0.3, 0.35, 1.9, 1.9, 2.4, 7.0])
ZS = np.array([0.9, 1.1, 0.8, -0.6, -0.7, np.nan, 0.2])


def van_loan(A, D, dt):
    """From the block matrix, with enough digits to hold exp(-A dt)."""
    size, block = len(A), np.block([[-A, D], [0 * A, A.T]])
    with mpmath.workdps(40 + int(np.abs(np.linalg.eigvals(A).real).max() * dt)):
        both = mpmath.expm(mpmath.matrix(block.tolist()) * dt)
        F = both[size:, size:].T
        return np.array(F.tolist(), float), np.array((F * both[:size, size:]).tolist(), float)


def by_hand(A=A, D=QC * G @ G.T):
    def both(dt):
        block = expm(np.block([[-A, D], [0 * A, A.T]]) * dt)
        F = block[len(A) :, len(A) :].T
        return F, (lambda Q: (Q + Q.T) / 2)(F @ block[: len(A), len(A) :])

    return Motion.linear(lambda dt: both(dt)[0], lambda dt: both(dt)[1])


def spring(t, x):
    return x @ A.T


@numba.njit
def compiled_spring(t, x):
    return np.array([x[1], -2.0 * x[0] - 0.3 * x[1]])


def kick(t, x):
    return np.broadcast_to(G, (*x.shape, 1))


FORMS = {
    "matrix": lambda: Motion.continuous(A, QC, diffusion=G),
    "per point": lambda: Motion.continuous(spring, [0.0, QC]),
    "vectorised": lambda: Motion.continuous(spring, QC, True, diffusion=[0, 1]),
    "njit": lambda: Motion.continuous(compiled_spring, QC, diffusion=G),
    "diffusion": lambda: Motion.continuous(A, QC, diffusion=kick),
    "diffusions": lambda: Motion.continuous(spring, QC, True, diffusion=kick),
}


def predicted(motion, mean, cov, dt, inputs=None, **options):
    flt = GaussianSumFilter(GaussianMixture.gaussian(mean, cov), motion, **options)
    flt.predict(dt, **inputs or {})
    return flt


def assert_same(track, exact, within=1e-3):
    assert_allclose(track.means, exact.means, atol=within)
    assert_allclose(track.covs, exact.covs, atol=within / 3)


@pytest.mark.parametrize(
    ("A", "density", "dt"),
    [
        (A, [0, 0.2], 1e-6),
        (A, [0.1, 0.2], 40.0),
        (np.eye(4, k=1), [0, 0, 0, 1], 1e-3),
        (np.eye(4, k=1), [0, 0, 0, 1], 1e3),
        (np.zeros((2, 2)), [1, 2], 3.0),
        ([[-300, 299], [0, -1e-3]], [1, 1e-6], 2.0),
        ([[0, 1e9], [-1e-9, 0.1]], [0, 1e-18], 5.0),
    ],
)
def test_a_matrix_gives_van_loans_integrals(A, density, dt):
    A, motion = np.array(A, float), Motion.continuous(A, density)
    F, Q = van_loan(A, np.diag(density), dt)
    ends = [predicted(motion, axis, 0 * axis, dt) for axis in np.eye(len(A))]
    assert_allclose(np.transpose([end.x for end in ends]), F, rtol=1e-10, atol=1e-15)
    sds = np.sqrt(np.diag(Q))
    assert_allclose(ends[0].P / np.outer(sds, sds), Q / np.outer(sds, sds), atol=1e-10)


def test_a_very_stiff_matrix_settles_on_its_stationary_covariance():
    stiff = np.array([[-1e9, 1e9], [0, -1.0]])
    flt = predicted(Motion.continuous(stiff, [1e9, 1.0]), [1, 1], [1, 1], 1e6)
    assert_allclose(flt.P, solve_continuous_lyapunov(stiff, -np.diag([1e9, 1.0])), rtol=1e-10)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"lag": 1.0}])
def test_each_form_of_a_linear_equation_smooths_as_the_kalman_filter(form, options):
    ours, exact = (
        GaussianSumFilter(PRIOR, motion, SENSOR).smooth(ZS, TIMES, **options)
        for motion in (FORMS[form](), by_hand())
    )
    assert_same(ours, exact, 1e-10 if form == "matrix" else 1e-3)
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=2e-3)
    assert ours.components.max() == 1


@pytest.mark.parametrize("start", [0.0, 1.7e9])
def test_even_steps_of_a_matrix_are_those_of_one_fixed_matrix(start):
    F, Q = van_loan(A, QC * G @ G.T, 0.1)
    zs, times = np.sin(np.arange(200) / 7), start + 0.1 * np.arange(200)
    flt = GaussianSumFilter(PRIOR, FORMS["matrix"](), SENSOR, time=start)
    exact = GaussianSumFilter(PRIOR, Motion.linear(F, Q), SENSOR).smooth(zs, np.arange(200))
    assert_same(flt.smooth(zs, times), exact, 1e-7)


@pytest.mark.parametrize("form", ["matrix", "vectorised"])
def test_the_other_verbs(form):
    def both(verb, **options):
        return [verb(GaussianSumFilter(PRIOR, m, SENSOR, **options)) for m in motions]

    def late(flt):
        for i in 0, 1, 3, 2, 6:
            flt.observe(TIMES[i], ZS[i])
        return flt.x

    def stored(flt):
        flt.run(ZS[:3], TIMES[:3])
        return (pickle.loads(pickle.dumps(flt)) if flt_is_ours.pop() else flt).run([0.1], [3.0])

    motions, flt_is_ours = (FORMS[form](), by_hand()), [False, True]
    assert_same(*both(lambda flt: flt.forecast([0.0, 0.5, 9.0])))
    assert_same(*both(lambda flt: flt.run_many([ZS, -ZS], TIMES, workers=2)[1]))
    assert_same(*both(lambda flt: flt.smooth_many([ZS, -ZS], TIMES)[1]))
    assert_same(*both(stored))
    assert_allclose(*both(late, history=5.0), atol=1e-3)
    assert_allclose(*both(lambda flt: flt.sample_paths(ZS, TIMES, size=5, rng=0)), atol=3e-3)
    assert repr(copy.deepcopy(motions[0])).startswith("Continuous(drift=")


@pytest.mark.parametrize("form", ["matrix", "vectorised"])
def test_a_fit_finds_the_maximum_of_the_exact_likelihood(form):
    def fit(make):
        zs, times = np.sin(np.arange(12.0) ** 2), np.arange(1, 13.0) ** 1.2
        return fit_parameters(
            lambda q: GaussianSumFilter(PRIOR, make(q), SENSOR), {"q": 1.0}, zs, times
        )

    ours = fit(lambda q: Motion.continuous(A if form == "matrix" else spring, [0, q], True))
    exact = fit(lambda q: by_hand(A, q * G @ G.T))
    assert ours.converged
    assert ours.values["q"] == pytest.approx(exact.values["q"], rel=0.01)
    assert ours.sds["q"] == pytest.approx(exact.sds["q"], rel=0.02)


@pytest.mark.parametrize("form", ["matrix", "vectorised"])
def test_switching_among_continuous_and_other_motions(form):
    def smoothed(first):
        calm = Motion.linear(np.eye(2), lambda dt: [0.01 * dt, 0.1 * dt])
        motion = Motion.switching([first, calm], [[0.8, 0.2], [0.3, 0.7]])
        flt = GaussianSumFilter(PRIOR, motion, SENSOR)
        paths = flt.sample_paths(ZS, TIMES, size=3000, rng=0)
        return flt.smooth(ZS, TIMES), paths.mean(axis=0)

    (ours, drawn), (exact, _) = smoothed(FORMS[form]()), smoothed(by_hand())
    assert_same(ours, exact, 0.03)
    assert_allclose(drawn, exact.means, atol=0.06)
    assert_allclose(ours.motion_probabilities, exact.motion_probabilities, atol=0.02)


def test_t_is_the_filters_clock_and_inputs_hold_over_the_interval():
    def drift(t, x, push):
        return push + np.cos(t) + 0 * x

    def diffusion(t, x, loud=1.0):
        return loud * np.cos(2 * np.pi * t)

    motion, times = Motion.continuous(drift, 1.0, diffusion=diffusion), np.array([101.0, 105.0])
    flt = GaussianSumFilter(GaussianMixture.gaussian(0, 0), motion, time=100.0)
    inputs = [{"push": 2.0}, {"push": -1.0, "loud": 3.0}]
    for track in (
        flt.forecast(times, motion_inputs=inputs),
        flt.run([None] * 2, times, motion_inputs=inputs),
    ):
        assert_allclose(track.means[:, 0], np.sin(times) - np.sin(100) + [2, -2], atol=1e-3)
        assert_allclose(track.covs.ravel(), [0.5, 0.5 + 18], rtol=0.01)
    flt.predict(2.0, push=0.0)
    assert flt.x[0] == pytest.approx(np.sin(107) - np.sin(100) - 2, abs=1e-3)


def test_max_step_finds_a_brief_pulse():
    motion = Motion.continuous(lambda t, x: [10.0 * (61 < t < 61.1)], 0.01, max_step=0.05)
    assert predicted(motion, 0, 1, 100.0).x[0] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("form", ["matrix", "vectorised"])
def test_no_time_and_time_backwards(form):
    assert_allclose(predicted(FORMS[form](), [1, 0], [1, 2], 0.0).P, np.diag([1, 2]))
    F, Q = van_loan(-A, QC * G @ G.T, 1.5)
    back = predicted(FORMS[form](), [1, 0], [1, 2], -1.5)
    assert_allclose(back.x, F[:, 0], atol=1e-3)
    assert_allclose(back.P, F @ np.diag([1, 2]) @ F.T + Q, atol=1e-3)


@pytest.mark.parametrize("drift", [np.eye(2, k=1), lambda t, x: [x[1], 0.0]])
def test_an_angle_goes_round(drift):
    prior = GaussianMixture.gaussian([3.0, 2.0], [0.01, 1e-4], angles=[0])
    flt = GaussianSumFilter(prior, Motion.continuous(drift, [0.01, 0.0]))
    flt.predict(10.0)
    assert_allclose(flt.x, [23 - 8 * np.pi, 2], atol=1e-4)
    assert flt.P[0, 0] == pytest.approx(0.12, rel=1e-3)
    flt.predict(1e4)
    assert flt.P[0, 0] == pytest.approx(np.pi**2)


def test_the_drift_is_never_called_out_of_bounds():
    def draining(t, x):
        assert x.min() >= 0
        return -np.sqrt(x)

    motion = Motion.continuous(draining, 1e-6, True)
    flt = predicted(motion, 1.0, 0.25, 1.0, bounds=(0, np.inf))
    starts = np.random.default_rng(0).normal(1, 0.5, 100_000)
    ends = np.maximum(np.sqrt(starts[starts > 0]) - 0.5, 0) ** 2
    assert flt.mixture.quantile(0.95)[0] == pytest.approx(np.quantile(ends, 0.95), abs=0.03)
    assert flt.x[0] == pytest.approx(ends.mean(), abs=0.02)


def test_a_drift_that_is_undefined_or_blows_up_in_the_tails():
    growing = Motion.continuous(lambda t, x: [math.sqrt(x[0])], 1e-6)
    starts = np.random.default_rng(0).normal(1, 0.45, 100_000)
    ends = (np.sqrt(starts[starts > 0]) + 0.5) ** 2
    assert predicted(growing, 1, 0.45**2, 1.0).x[0] == pytest.approx(ends.mean(), abs=0.03)
    # From above 1, x' = x² has no solution at t = 1.
    flt = predicted(
        Motion.continuous(lambda t, x: x * x, 1e-6, True), 0.2, 0.3**2, 1.0, max_components=8
    )
    assert flt.mixture.quantile(0.5)[0] == pytest.approx(0.25, abs=0.03)
    with pytest.raises(ValueError, match=r"drift.s path returned .*undefined for about \d+%"):
        predicted(Motion.continuous(lambda t, x: x * x, 1e-6, True), 2.0, 0.01, 1.0)


def test_a_stiff_drift_needs_no_keyword():
    stiff, calls = np.array([[-1e7, 1e7], [0.0, -1.0]]), []
    motion = Motion.continuous(lambda t, x: calls.append(t) or x @ stiff.T, [1e5, 0.1], True)
    ours, exact = (
        predicted(m, [3, 1], [1, 1], 2.0) for m in (motion, Motion.continuous(stiff, [1e5, 0.1]))
    )
    assert_allclose(ours.x, exact.x, atol=1e-3)
    assert_allclose(ours.P, exact.P, rtol=2e-3)
    assert len(calls) < 3000


def test_a_drift_that_cannot_be_integrated_is_named(monkeypatch):
    monkeypatch.setattr(flow, "_MOST_CALLS", 5000)
    flt = GaussianSumFilter(PRIOR, Motion.continuous(lambda t, x: -np.sign(x), [0, 0], True))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(ValueError, match="too stiff there, or jumps"):
            flt.predict(100.0)
    assert flt.time == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Motion.continuous(A, lambda dt: dt), "Qc must be a matrix"),
        (lambda: Motion.continuous(A, [1, -1]), "Qc"),
        (lambda: Motion.continuous(A, 1.0), "noise has 1 rows, but the state .2,. needs 2"),
        (lambda: Motion.continuous(spring, [1, 1, 1]), "noise has 3 rows"),
        (lambda: Motion.continuous(np.eye(3), [1, 1, 1]), r"drift has shape \(3, 3\)"),
        (lambda: Motion.continuous([1, 2], [1, 1]), "give a square matrix"),
        (lambda: Motion.continuous(A, [1, 1], diffusion=G), r"diffusion has shape \(2, 1\)"),
        (lambda: Motion.continuous(A, [1, 1], diffusion=lambda t, x: x), r"expected \(2, 2\)"),
        (lambda: Motion.continuous(lambda t, x: x[0], [1, 1]), r"drift returned shape \(\)"),
        (lambda: Motion.continuous(lambda x, dt: x, [1, 1]), "with the time first"),
        (lambda: Motion.continuous(spring, [1, 1], max_step=0), "max_step must be above 0"),
        (lambda: Motion.continuous(1e3 * np.eye(2), [1, 1]), "unstable, and overflows"),
        (lambda: Motion.continuous(lambda t, x, u: x, [1, 1]), "missing 1 required"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        GaussianSumFilter(PRIOR, make()).predict(1.0)


def turning(t, x, rate):
    """A quaternion x, y, z, w, which turns at the body's `rate` less a bias."""
    v, w, spin = x[:, :3], x[:, 3:4], rate - x[:, 4:]
    along = -np.sum(v * spin, axis=1, keepdims=True)
    return np.hstack([(w * spin + np.cross(v, spin)) / 2, along / 2, 0 * spin])


def attitude(variances, motion):
    start = np.r_[Rotation.from_rotvec([0.4, -1.0, 2.0]).as_quat(), 0, 0, 0]
    prior = GaussianMixture.gaussian(start, variances, quaternions=[(0, 1, 2, 3)])
    return GaussianSumFilter(prior, motion), Rotation.from_quat(start[:4])


def test_a_tumbling_attitude_gathers_the_noise_of_sampled_paths():
    variances, density = (
        np.array([1, 4, 9, 0.1, 0.2, 0.3]) * 1e-4,
        np.array([3, 1, 0, 0.1, 0, 0.2]) * 1e-4,
    )
    flt, start = attitude(variances, Motion.continuous(turning, density, True))
    rate, rng, size, h = np.array([0.3, 1.0, -0.5]), np.random.default_rng(0), 4000, 0.1
    flt.predict(8.0, rate=rate)

    first = rng.normal(size=(size, 6)) * np.sqrt(variances)
    turned, bias = Rotation.from_rotvec(first[:, :3]) * start, first[:, 3:]
    for _ in range(80):
        noise = rng.normal(size=(size, 6)) * np.sqrt(h * density)
        step = Rotation.from_rotvec(h * (rate - bias - noise[:, 3:] / 2))
        turned, bias = Rotation.from_rotvec(noise[:, :3]) * turned * step, bias + noise[:, 3:]
    errors = np.c_[(turned * Rotation.from_quat(flt.x[:4]).inv()).as_rotvec(), bias - flt.x[4:]]
    white = np.linalg.solve(np.linalg.cholesky(flt.P), errors.T)
    assert_allclose(white @ white.T / size, np.eye(6), atol=0.08)


def test_a_matrix_may_turn_a_quaternion():
    spin = np.zeros((7, 7))
    spin[:4, :4] = turning(0, np.eye(7)[:4], np.array([0.0, 0.0, 2.0]))[:, :4].T
    flt, start = attitude([0.01] * 6, Motion.continuous(spin, [1e-3, 2e-3, 0, 0, 0, 1]))
    flt.predict(5.0)
    miss = Rotation.from_quat(flt.x[:4]).inv() * start * Rotation.from_rotvec([0, 0, 10])
    assert miss.magnitude() < 1e-3
    assert_allclose(np.diag(flt.P), 0.01 + 5 * np.array([1e-3, 2e-3, 0, 0, 0, 1]), rtol=0.01)


@pytest.mark.parametrize("switches", [False, True])
def test_an_unknown_heading_is_smoothed_back_through_turns(switches):
    motion = Motion.continuous(turning, [1e-5] * 3 + [0] * 3, True)
    if switches:
        other = Motion.continuous(turning, [1e-4] * 3 + [0] * 3, True)
        motion = Motion.switching([motion, other], [[0.9, 0.1], [0.1, 0.9]])
    flt, start = attitude([1e-4, 1e-4, np.pi**2] + [1e-8] * 3, motion)
    rate, times = np.array([0.3, 1.0, -0.5]), np.array([0.0, 2.5, 5.0])
    truth = Rotation.from_rotvec([0, 0, 2.5]) * start * Rotation.from_rotvec(np.outer(times, rate))
    nose = Sensor(
        lambda x: Rotation.from_quat(x[:, :4]).apply([1, 0, 0]), [1e-4] * 3, vectorized=True
    )
    zs = [None, *truth[1:].apply([1, 0, 0])]
    track = flt.smooth(zs, times, sensors=[nose] * 3, motion_inputs={"rate": [rate] * 3})
    assert (Rotation.from_quat(track.means[:, :4]) * truth.inv()).magnitude().max() < 0.03


def test_the_legs_of_a_wandering_rate_join_their_charts():
    """One long prediction is smoothed as the same time in short ones, which need no legs."""

    def smoothed(times):
        flt, start = attitude([0.01] * 6, Motion.continuous(turning, [0] * 3 + [0.01] * 3, True))
        end = (start * Rotation.from_rotvec([4.5, 2.0, 0.5])).as_quat()
        tracker = Sensor(
            lambda x: x[:, :4], [1e-3] * 3, vectorized=True, quaternions=[(0, 1, 2, 3)]
        )
        zs, rates = (
            [None] * (len(times) - 1) + [end],
            [{"rate": np.array([1, 0.5, 0])}] * len(times),
        )
        return flt.smooth(zs, times, sensors=[tracker] * len(times), motion_inputs=rates)

    long, short = smoothed([0.0, 5.0]), smoothed(np.linspace(0, 5, 11))
    assert_allclose(long.means[0], short.means[0], atol=0.01)
    assert_allclose(np.diag(long.covs[0]), np.diag(short.covs[0]), rtol=0.1)
    assert long.covs[0, 3, 3] < 0.009


def test_each_motion_of_a_switch_gets_its_own_inputs():
    pushed = Motion.continuous(lambda t, x, push: push + 0 * x, 0.0)
    loud = Motion.continuous(0.0, 1.0, diffusion=lambda t, x, volume: volume)
    flt = GaussianSumFilter(
        GaussianMixture.gaussian(0, 1), Motion.switching([pushed, loud], np.eye(2))
    )
    flt.predict(2.0, push=5.0, volume=3.0)
    assert_allclose([flt.x[0], flt.P[0, 0]], [5, 1 + 25 + 9], rtol=1e-3)
