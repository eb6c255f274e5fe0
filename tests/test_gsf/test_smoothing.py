"""The smoother, against the joint Gaussian of a whole linear run, and against grids."""

import tracemalloc

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag
from scipy.stats import norm

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.contenders import GaussianSum, GaussianSumSmoother, GridSmoother
from scenarios.measures import Run
from scenarios.problems import load_scenario

gaussian = GaussianMixture.gaussian


def transition(dt):
    return np.array([[1, dt, 0], [0, 1, 0], [0, 0.3 * dt, 0.8]])


def joint_posterior(prior, Q, H, R, zs, times):
    """Condition all states at once on all measurements."""
    dts, dim = np.diff(times, prepend=0), len(prior.mean())
    sources = block_diag(prior.cov(), *[dt * Q for dt in dts])
    rows, state = [], np.eye(dim, len(sources))
    for k, dt in enumerate(dts, 1):
        state = (transition(dt) @ state if dt else state) + np.eye(dim, len(sources), k * dim)
        rows.append(state)
    states, z = np.vstack(rows), np.ravel(zs)
    mean, cov = states[:, :dim] @ prior.mean(), states @ sources @ states.T
    seen = ~np.isnan(z)
    looks, noise = block_diag(*[H] * len(dts))[seen], block_diag(*[R] * len(dts))[seen][:, seen]
    gain = np.linalg.solve(looks @ cov @ looks.T + noise, looks @ cov).T
    mean, cov = mean + gain @ (z[seen] - looks @ mean), cov - gain @ looks @ cov
    blocks = cov.reshape(len(dts), dim, len(dts), dim)
    return mean.reshape(-1, dim), np.einsum("kikj->kij", blocks)


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize("variances", [[4, 1, 2], [0, 1, 0]])
@pytest.mark.parametrize(
    "Q", [np.diag([0.1, 0.2, 0.3]), np.outer([0.5, 1, 0], [0.5, 1, 0]), np.zeros((3, 3))]
)
def test_a_linear_model_gives_the_rts_smoother(Q, variances, as_function):
    prior = gaussian([1, -1, 2], variances)
    H = np.array([[1, 0, 1], [0, 0, 1.0]])
    R = np.diag([0.5, 2])
    times, zs = [0, 1, 1, 1.5, 4, 4.1, 6], 5 * np.random.default_rng(0).standard_normal((7, 2))
    zs[3], zs[5, 1] = np.nan, np.nan
    motion = Motion.linear(transition, lambda dt: dt * Q)
    if as_function:
        motion = Motion(lambda x, dt: transition(dt) @ x, motion.Q)
    flt = GaussianSumFilter(prior, motion, Sensor.linear(H, R))
    track = flt.smooth(zs, times)
    means, covs = joint_posterior(prior, Q, H, R, zs, times)
    assert_allclose(track.means, means, atol=1e-9)
    assert_allclose(track.covs, covs, atol=1e-9)
    assert_array_equal(flt.x, track.means[-1])


def walker(**options):
    return GaussianSumFilter(
        gaussian(0, 1), Motion.linear(0.9, lambda dt: dt), Sensor.linear(1, 1), **options
    )


@pytest.mark.parametrize("lag", [0, 0.3, 1.0, 100])
def test_a_lag_looks_exactly_that_far_ahead(lag):
    ticks = np.array([1, 2, 2, 3, 5, 6, 15, 16, 17])
    zs = np.random.default_rng(0).standard_normal(9)
    track = walker().smooth(zs, 0.1 * ticks, lag=lag)
    for i, tick in enumerate(ticks):
        used = ticks <= tick + round(10 * lag)
        assert_allclose(track.means[i], walker().smooth(zs[used], 0.1 * ticks[used]).means[i])


def test_a_lag_keeps_working_memory_flat():
    def beyond_the_results(samples, lag):
        flt, zs = walker(), np.zeros(samples)
        tracemalloc.start()
        track = flt.smooth(zs, lag=lag, keep_mixtures=False)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(track) == samples
        return peak - kept

    def bytes_a_sample(lag):
        beyond_the_results(20, lag)  # What is loaded on first use must not count.
        return (beyond_the_results(900, lag) - beyond_the_results(300, lag)) / 600

    # Each sample's dt is kept, and a few numbers on their way into the results.
    assert bytes_a_sample(2) < 56 < bytes_a_sample(None)


def test_the_growth_model_is_close_to_exact():
    problem = load_scenario("growth-smooth")
    runs = [Run(problem, seed=3, number=number) for number in range(5)]
    ours = [run.score(GaussianSumSmoother()) for run in runs]
    exact = [run.score(GridSmoother(*problem.grid)) for run in runs]
    assert np.mean([score.kl for score in ours]) < 0.01
    errors = [np.mean([score.squared_error for score in side]) for side in (ours, exact)]
    assert_allclose(*errors, rtol=0.04)


def smoothed_on_grid(x, prior, kernel, likelihoods):
    """Return the means and sds; kernel[i, j] is the density of going from node j to node i."""
    forward, backward = [prior], [np.ones_like(x)]
    for likelihood in likelihoods:
        forward.append(likelihood * (kernel @ forward[-1]))
    for likelihood in likelihoods[:0:-1]:
        backward.append((likelihood * backward[-1]) @ kernel)
    masses = np.array(forward[1:]) * backward[::-1]
    masses /= masses.sum(axis=1, keepdims=True)
    return masses @ x, np.sqrt(masses @ x**2 - (masses @ x) ** 2)


def assert_close_in_sds(track, exact, within):
    means, sds = exact
    assert np.abs((track.means[:, 0] - means) / sds).max() < within
    assert np.abs(np.sqrt(track.covs[:, 0, 0]) / sds - 1).max() < within


def test_mixture_noise_finds_where_the_jump_was():
    x, zs = np.linspace(-8, 14, 900), [0.1, -0.3, 2.5, 5.2, 4.6, 5.1]
    jumps = GaussianMixture([0.9, 0.1], [0, 0], [0.01, 16])
    track = GaussianSumFilter(gaussian(0, 1), Motion.linear(1, jumps), Sensor.linear(1, 1)).smooth(
        zs
    )
    kernel = jumps.pdf((x[:, None] - x)[..., None])
    assert_close_in_sds(
        track, smoothed_on_grid(x, norm.pdf(x), kernel, [norm.pdf(z, x) for z in zs]), 0.1
    )


def test_noise_inside_f():
    x, zs = np.linspace(0.05, 12, 1200), [2.2, 3.5, 3.0, 5.5]
    motion = Motion(lambda x, w, dt: x * np.exp(w), 0.09, additive=False)
    track = GaussianSumFilter(gaussian(2, 0.09), motion, Sensor.linear(1, 0.5)).smooth(zs)
    kernel = norm.pdf(np.log(x[:, None] / x), 0, 0.3) / x[:, None]
    likelihoods = [norm.pdf(z, x, 0.5**0.5) for z in zs]
    assert_close_in_sds(track, smoothed_on_grid(x, norm.pdf(x, 2, 0.3), kernel, likelihoods), 0.06)


def test_bounds():
    x, zs = np.linspace(0.0025, 6.0025, 1201), [0.5, -0.5, -1.5, 0.2, 1.0]
    flt = GaussianSumFilter(
        gaussian(0.5, 1), Motion.linear(1, 0.1), Sensor.linear(1, 1), bounds=(0, np.inf)
    )
    kernel = norm.pdf(x[:, None], x, 0.1**0.5)
    exact = smoothed_on_grid(x, norm.pdf(x, 0.5), kernel, [norm.pdf(z, x) for z in zs])
    assert_close_in_sds(flt.smooth(zs), exact, 0.08)


def test_an_angle_across_the_cut_with_inputs_and_two_sensors():
    def smooth(origin):
        motion = Motion(lambda x, dt, rate: x + rate * dt, 0.01)
        flt = GaussianSumFilter(
            gaussian(origin - 0.3, 0.1, [0]), motion, Sensor.linear(1, 0.04, [0])
        )
        sine = Sensor(lambda x: np.sin(x - origin), 0.01)
        zs, inputs = [origin - 0.1, 0.1, origin + 0.3], [{"rate": 0.2}] * 3
        return flt.smooth(zs, sensors=[None, sine, None], motion_inputs=inputs)

    away, astride = smooth(0), smooth(np.pi)
    assert_allclose(np.exp(1j * astride.means), -np.exp(1j * away.means), atol=1e-7)
    assert_allclose(astride.covs, away.covs, atol=1e-7)


def test_a_chaotic_flow_without_noise_stays_consistent():
    run = Run(load_scenario("lorenz63(cycles=128)"), seed=1)
    smoothed = run.score(GaussianSumSmoother())
    assert smoothed.squared_error < 0.5 * run.score(GaussianSum()).squared_error
    assert smoothed.nees < 3


def test_a_smoothed_track_is_drawn_and_a_failure_changes_nothing():
    flt = walker()
    with pytest.raises(ValueError, match="sample 1"):
        flt.smooth([1, [2, 3]])
    with pytest.raises(ValueError, match="lag must be 0 or more"):
        flt.smooth([1], lag=-1)
    assert (flt.time, len(flt.smooth([]))) == (0, 0)
    track = flt.smooth([1, 2, 3])
    (line,) = gsf.plot.track(Figure().subplots(), track).lines
    assert_array_equal(line.get_ydata(), track.means[:, 0])


def test_going_back_from_a_limit_cycle_with_no_noise_does_not_blow_up():
    def swing(x, dt):
        pull = (1 - x[:, 0] ** 2).clip(-9) * x[:, 1] - x[:, 0]
        return x + 0.1 * np.column_stack([x[:, 1], pull])

    rng = np.random.default_rng(3)
    states, zs = [rng.normal(0.5, 1.5, (1, 2))], []
    for _ in range(60):
        states.append(swing(states[-1], 1))
        zs.append(states[-1][0, 0] ** 2 + rng.normal())
    prior = GaussianMixture.gaussian([0.5, 0.5], [2.25, 2.25])
    sensor = Sensor(lambda x: x[:, 0] ** 2, 1, vectorized=True)
    track = GaussianSumFilter(prior, Motion(swing, [0, 0], True), sensor).smooth(zs)
    assert np.linalg.norm(track.means[0] - states[1][0]) < 3
    assert np.trace(track.covs[0]) < 2 * np.trace(prior.cov())
