"""Filtering with quaternions, against multiplicative EKFs, closed forms and weighted samples."""

import copy
import pickle
from dataclasses import replace

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_normal

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters
from scenarios.contenders import MultiplicativeEKF
from scenarios.navigation.strapdown import navigate_one
from scenarios.problems import attitude, inertial
from scenarios.problems.running import as_samples

pytestmark = pytest.mark.filterwarnings("error::gsf.FilterWarning")

Q = [(0, 1, 2, 3)]
LEVEL, UNKNOWN = np.array([0, 0, 0, 1.0]), 3 * [np.pi**2]
TURNED = Rotation.from_rotvec([0.9, -2.0, 1.1])
WALK, NOISE = np.diag([1e-6, 4e-6, 9e-6]), np.diag([9e-6, 1e-6, 4e-6])
TRACKER = Sensor(lambda x: x[:, :4], NOISE, vectorized=True, quaternions=Q)
RATE, STEPS = np.array([0.4, -1.1, 0.8]), 12


def rotation(states):
    return Rotation.from_quat(np.array(states)[..., :4])


def errors(states, means):
    return (rotation(states) * rotation(means).inv()).as_rotvec()


def spin(x, dt, rate=RATE):
    x[:, :4] = (rotation(x) * Rotation.from_rotvec(np.multiply(rate, dt))).as_quat(canonical=True)
    return x


SPIN = Motion(spin, WALK, vectorized=True)


def gaussian(attitude=TURNED, variances=(2e-5, 3e-5, 1e-5)):
    return GaussianMixture.gaussian(attitude.as_quat(), variances, quaternions=Q)


def spinning_log(start=TURNED, seed=0):
    """Return z, and the same with the known spin taken out: an ordinary random walk's readings."""
    rng = np.random.default_rng(seed)
    walk = rng.multivariate_normal(np.zeros(3), WALK, STEPS).cumsum(axis=0)
    readings = walk + rng.multivariate_normal(np.zeros(3), NOISE, STEPS)
    nominal = start * Rotation.from_rotvec(np.outer(np.arange(1, STEPS + 1), RATE))
    zs = (Rotation.from_rotvec(readings) * nominal).as_quat() * rng.choice([-1, 1], (STEPS, 1))
    return zs, readings, nominal.as_quat()


def linear_twin(variances=(2e-5, 3e-5, 1e-5)):
    prior = GaussianMixture.gaussian(np.zeros(3), variances)
    return GaussianSumFilter(prior, Motion.linear(np.eye(3), WALK), Sensor.linear(np.eye(3), NOISE))


def assert_same(track, twin, nominal, sds=0.02, share=0.02):
    scales = np.sqrt(np.diagonal(twin.covs, axis1=1, axis2=2))
    assert_allclose((errors(track.means, nominal) - twin.means) / scales, 0, atol=sds)
    assert_allclose((track.covs - twin.covs) / scales[:, None] / scales[..., None], 0, atol=share)
    assert_allclose(np.linalg.norm(track.means[:, :4], axis=1), 1)
    assert (np.sum(track.means[1:, :4] * track.means[:-1, :4], axis=1) > 0).all()


@pytest.mark.parametrize("options", [{}, {"splitter": None}, {"rule": "ukf"}, {"history": 3}])
@pytest.mark.parametrize(("verb", "lag"), [("run", {}), ("smooth", {}), ("smooth", {"lag": 2})])
def test_a_known_spin_is_a_random_walk(verb, lag, options):
    zs, readings, nominal = spinning_log()
    zs[4], readings[4] = np.nan, np.nan
    track = getattr(GaussianSumFilter(gaussian(), SPIN, TRACKER, **options), verb)(zs, **lag)
    twin = getattr(linear_twin(), verb)(readings, **lag)
    assert_same(track, twin, nominal)
    assert_allclose(track.log_likelihoods, twin.log_likelihoods, atol=0.02)
    assert_allclose(track.innovations, twin.innovations, atol=5e-5)
    assert_allclose(errors([each.mean() for each in track.mixtures], track.means), 0, atol=1e-12)
    assert_allclose([each.cov() for each in track.mixtures], track.covs, atol=1e-15)


@pytest.mark.parametrize(
    "start", [TURNED, Rotation.identity(), Rotation.from_rotvec([np.pi, 0, 0])]
)
def test_an_unknown_start_is_a_flat_prior(start):
    zs, readings, nominal = spinning_log(start)
    flt = GaussianSumFilter(gaussian(Rotation.identity(), UNKNOWN), SPIN, TRACKER)
    track, twin = flt.smooth(zs), linear_twin(3 * [1e4]).smooth(readings)
    assert_same(track, twin, nominal, sds=0.05, share=0.05)
    assert track.log_likelihoods[0] == pytest.approx(-np.log(8 * np.pi**2), abs=0.3)


def test_paths_forecasts_and_many_series():
    (zs, readings, nominal), flt = spinning_log(), GaussianSumFilter(gaussian(), SPIN, TRACKER)
    twin, paths = linear_twin().smooth(readings), flt.sample_paths(zs, size=2000, rng=0)
    offsets = np.array([errors(paths[:, i], nominal[i]) for i in range(STEPS)])
    assert_allclose(offsets.mean(axis=1), twin.means, atol=2e-4)
    assert_allclose(offsets.var(axis=1), np.diagonal(twin.covs, axis1=1, axis2=2), rtol=0.15)
    assert (np.sum(paths[:, 1:] * paths[:, :-1], axis=2) > 0).all()
    times = np.arange(1, STEPS + 1)
    assert_same(flt.forecast(times), linear_twin().forecast(times), nominal)
    other = {"zs": spinning_log(Rotation.identity())[0][:7], "prior": gaussian(Rotation.identity())}
    for verb in "run", "smooth":
        many = getattr(flt, f"{verb}_many")([zs, other, -zs], workers=2)
        assert_allclose(many[0].means, getattr(copy.copy(flt), verb)(zs).means, atol=1e-12)
        assert_allclose(many[2].means, many[0].means, atol=1e-12)
        assert_allclose(many[1].covs[0], many[0].covs[0], atol=5e-8)


def test_late_samples_and_pickles():
    zs, flt = spinning_log()[0], GaussianSumFilter(gaussian(variances=UNKNOWN), SPIN, history=5)
    sensor = Sensor.linear(np.eye(4), NOISE, quaternions=Q)
    for i in 0, 1, 3, 4, 2, 5:
        flt.observe(i + 1, zs[i], sensor, {"rate": RATE})
        flt = pickle.loads(pickle.dumps(flt))
    track = GaussianSumFilter(gaussian(variances=UNKNOWN), SPIN, sensor).run(zs[:6])
    assert_allclose(errors(flt.x, track.means[-1]), 0, atol=1e-6)
    again = pickle.loads(pickle.dumps(track))
    assert again.quaternions == again.mixtures[0].quaternions == ((0, 1, 2, 3),)
    assert_array_equal(again.mixtures[-1].covs, track.mixtures[-1].covs)


def test_a_fit_finds_the_noise_of_the_linear_twin():
    zs, readings, _ = spinning_log()
    rates = {"rate": np.tile(RATE, (STEPS, 1))}

    def ours(scale):
        return GaussianSumFilter(gaussian(), SPIN, replace(TRACKER, R=scale * NOISE))

    def twin(scale):
        sensor = Sensor.linear(np.eye(3), scale * NOISE)
        return GaussianSumFilter(linear_twin().mixture, Motion.linear(np.eye(3), WALK), sensor)

    fit, exact = (
        fit_parameters(ours, {"scale": 9.0}, zs, motion_inputs=rates),
        fit_parameters(twin, {"scale": 9.0}, readings),
    )
    assert_allclose(fit.values["scale"], exact.values["scale"], rtol=0.01)


def test_noise_inside_a_likelihood_and_a_switch_between_equals_change_nothing():
    zs, readings, nominal = spinning_log()

    def jolted(x, w, dt=0.0):
        return (Rotation.from_rotvec(w) * rotation(spin(x, dt))).as_quat()

    def log_p(z, x):
        return multivariate_normal(cov=NOISE).logpdf(errors(z, x))

    twin = linear_twin().smooth(readings)
    for motion, sensor in [
        (Motion(jolted, WALK, True, additive=False), TRACKER),
        (SPIN, Sensor(jolted, NOISE, vectorized=True, additive=False, quaternions=Q)),
        (SPIN, Sensor.likelihood(log_p, vectorized=True)),
        (Motion.switching([SPIN, SPIN], np.full((2, 2), 0.5)), TRACKER),
        (SPIN, Sensor.one_of([TRACKER, TRACKER])),
    ]:
        assert_same(
            GaussianSumFilter(gaussian(), motion, sensor).smooth(zs), twin, nominal, 0.05, 0.05
        )


def test_switching_finds_when_the_spin_stops():
    truth = TURNED * Rotation.from_rotvec(np.outer(np.minimum(np.arange(1, 9), 4), RATE))
    motion = Motion.switching([SPIN, Motion.linear(np.eye(4), WALK)], [[0.9, 0.1], [0.1, 0.9]])
    track = GaussianSumFilter(gaussian(), motion, TRACKER).smooth(truth.as_quat())
    assert_allclose(track.motion_probabilities[:, 0], 4 * [1] + 4 * [0], atol=1e-6)
    assert_allclose(errors(track.means, truth.as_quat()), 0, atol=1e-3)


def test_a_scan_of_quaternions():
    zs, readings, nominal = spinning_log()
    scans = np.stack(
        [Rotation.random(STEPS, rng=1).as_quat(), zs, np.full_like(zs, np.nan)], axis=1
    )
    flt = GaussianSumFilter(gaussian(), SPIN, TRACKER.in_clutter(0.01, lambda x: 0.9 + 0 * x[:, 3]))
    assert_same(flt.run(scans), linear_twin().run(readings), nominal)
    assert_allclose(flt.update([LEVEL, flt.x]).origins, [0, 1, 0], atol=1e-3)
    assert flt.update([]).log_likelihood == pytest.approx(np.log(0.1))
    assert flt.update(np.full((2, 4), np.nan)).log_likelihood == pytest.approx(np.log(0.1))


def test_two_quaternions_an_angle_a_bound_and_a_partial_z():
    """The second is scalar-first, and is measured only against the first."""
    named = [(0, 1, 2, 3), (6, 7, 8, 5)]
    mean = np.r_[TURNED.as_quat(), 3.0, 1, 0, 0, 0, 0.0]
    prior = GaussianMixture.gaussian(mean, [*3 * [1e-4], 0.04, *UNKNOWN, 1], [4], quaternions=named)

    def h(x):
        return np.c_[x[:, 4], (rotation(x[:, [6, 7, 8, 5]]) * rotation(x).inv()).as_quat()]

    low = np.r_[np.full(9, -np.inf), 0.0]
    sensor = Sensor(h, [0.04, *3 * [1e-4]], [0], True, quaternions=[(1, 2, 3, 4)])
    flt = GaussianSumFilter(
        prior, Motion.linear(np.eye(10), np.zeros(8)), sensor, bounds=(low, np.inf)
    )
    relative = Rotation.from_rotvec([0, 2.5, 1.0])
    flt.predict()
    assert np.isnan(flt.update([-2.9, np.nan, 0, 0, 1]).innovation[1:]).all()
    flt.update([np.nan, *relative.as_quat()])
    assert_allclose(errors(flt.x[[6, 7, 8, 5]], (relative * TURNED).as_quat()), 0, atol=2e-3)
    assert_allclose(flt.x[[4, 9]], [(3 - 2.9) / 2 - np.pi, np.sqrt(2 / np.pi)], atol=0.02)
    assert_allclose(flt.P.diagonal()[:7], [*3 * [1e-4], 0.02, *3 * [2e-4]], rtol=0.1)


def test_a_measured_quaternion_of_a_state_that_has_none():
    sensor = Sensor(lambda x: Rotation.from_rotvec([0, 0, x[0]]).as_quat(), NOISE, quaternions=Q)
    flt = GaussianSumFilter(GaussianMixture.gaussian(3.0, 0.01, [0]), Motion.linear(1, 0), sensor)
    track = flt.run(Rotation.from_rotvec(3 * [[0, 0, -3.1]]).as_quat())
    variance = 1 / (100 + 3 / NOISE[2, 2])
    assert flt.P[0, 0] == pytest.approx(variance)
    assert flt.x[0] == pytest.approx(-3.1 + (3.0 + 3.1 - 2 * np.pi) * 100 * variance)
    assert track.innovations.shape == (3, 3)


@pytest.mark.parametrize("heading", [0.01, np.pi**2])
def test_matrices_that_leave_the_quaternion_alone_are_exact(heading):
    F, G = np.eye(6), np.array([[1, 0.5], [0, 1]])
    F[4:, 4:] = G
    prior = GaussianMixture.gaussian(
        [*TURNED.as_quat(), 0, 1], [0.3, 0.2, heading, 4, 1], quaternions=Q
    )
    motion, zs = Motion.linear(F, [0.01, 0.02, 0.03, 0.1, 0.2]), [0.4, 1.3, 1.2, 2.5]
    track = GaussianSumFilter(prior, motion, Sensor.linear(np.eye(6)[4], 1)).smooth(zs)
    plain = GaussianSumFilter(
        prior.marginal([4, 5]), Motion.linear(G, [0.1, 0.2]), Sensor.linear([1, 0], 1)
    )
    twin = plain.smooth(zs)
    assert_allclose(track.means, np.c_[np.tile(TURNED.as_quat(), (4, 1)), twin.means], atol=1e-13)
    assert_allclose(track.covs[:, 3:, 3:], twin.covs, atol=1e-13)
    assert_allclose(track.covs[-1].diagonal()[:3], [0.34, 0.28, heading + 0.12])


@pytest.mark.parametrize("motion", [Motion.linear(np.eye(4), WALK), SPIN])
def test_each_mode_gains_the_noise_about_the_worlds_axes(motion):
    means = (Rotation.from_rotvec([[0, 0, 0], [1.8, 0, 2.4]]) * TURNED).as_quat()
    flt = GaussianSumFilter(
        GaussianMixture([0.8, 0.2], means, [NOISE, NOISE], quaternions=Q), motion
    )
    for _ in range(5):
        flt.predict()
    assert_allclose(flt.mixture.covs, 2 * [NOISE + 5 * WALK], atol=1e-7)


def test_a_matrix_may_turn_the_quaternion():
    x, y, z, w = Rotation.from_rotvec(RATE).as_quat()
    F = [[w, z, -y, x], [-z, w, x, y], [y, -x, w, z], [-x, -y, -z, w]]
    zs, readings, nominal = spinning_log()
    track = GaussianSumFilter(gaussian(), Motion.linear(F, WALK), TRACKER).run(zs)
    assert_same(track, linear_twin().run(readings), nominal)


def test_a_still_model_follows_whole_turns():
    truth = Rotation.from_rotvec(np.outer(np.arange(1, 150), [0.06, 0.0, 0.08])) * TURNED
    flt = GaussianSumFilter(gaussian(), Motion.linear(np.eye(4), 0.01 * np.eye(3)), TRACKER)
    assert_allclose(errors(flt.run(truth.as_quat()).means, truth.as_quat()), 0, atol=0.01)


@pytest.mark.parametrize("steps", [1, 10])
def test_an_uncertain_rate_spreads_the_attitude_round_the_circle(steps):
    def f(x, dt):
        return spin(x, dt, x[:, 4:] * [0.6, 0.0, 0.8])

    prior = GaussianMixture.gaussian([*TURNED.as_quat(), 5], [*3 * [1e-4], 1.5**2], quaternions=Q)
    flt = GaussianSumFilter(prior, Motion(f, np.zeros(4), True), max_components=64)
    for _ in range(steps):
        flt.predict(1 / steps)
    ours, exact = flt.mixture.sample(50_000, 0), f(prior.sample(50_000, 1), 1.0)
    for power in 0, 1:
        moments = [
            np.mean(rotation(x).as_matrix().T * (x[:, 4] - 5) ** power, 2) for x in (ours, exact)
        ]
        assert_allclose(*moments, atol=0.04)


def test_an_attitude_that_is_exact_about_two_axes_needs_no_split():
    flt = GaussianSumFilter(gaussian(variances=[0, 0, 0.01]), Motion(spin, np.zeros(3), True))
    assert not any(flt.predict().splits for _ in range(5))
    assert_allclose(flt.P, np.diag([0, 0, 0.01]), atol=1e-15)


@pytest.mark.parametrize("lost", [np.pi**2, 1e6])
def test_noise_may_make_the_attitude_unknown(lost):
    zs, _, _ = spinning_log()
    flt = GaussianSumFilter(
        gaussian(), Motion(spin, lambda dt: WALK + lost * np.eye(3) * (dt > 1), True)
    )
    for i in range(2):
        flt.predict()
        flt.update(zs[i], TRACKER)
    flt.predict(2.0)
    flt.predict(1.0)
    flt.update(LEVEL, TRACKER)
    assert_allclose(errors(flt.x, LEVEL), 0, atol=1e-4)
    assert_allclose(flt.P, NOISE, atol=2e-7)


@pytest.mark.parametrize("sd", [np.pi, 3.0, 1e4])
@pytest.mark.parametrize("heading", [0, 100, 180])
def test_an_unknown_heading_is_the_same_from_any_guess(heading, sd):
    """A weak compass leaves a von Mises density."""
    guess = Rotation.from_euler("z", heading, degrees=True)
    compass = Sensor(lambda x: rotation(x).apply([1, 0, 0])[:, :2], [0.5, 0.5], vectorized=True)
    flt = GaussianSumFilter(gaussian(guess, [1e-4, 1e-4, sd**2]), SPIN, compass)
    report, east = flt.update([0, 1]), rotation(flt.mixture.sample(20_000, 0)).apply([1, 0, 0])
    assert_allclose(east.mean(axis=0), [0, 0.6978, 0], atol=0.03)  # I₁(2) / I₀(2)
    assert report.log_likelihood == pytest.approx(np.log(2.2796 / np.pi) - 2, abs=0.03)  # I₀(2)
    assert east[:, 2].std() == pytest.approx(0.01, rel=0.15)


def filtered(problem, trial, verb="run", prior=None, f=None):
    model = problem.model
    motion = model.motion() if f is None else Motion(f, model.Q)
    flt = GaussianSumFilter(prior or model.prior, motion, model.sensor())
    samples, ends = as_samples(model, trial.observations)
    track = getattr(flt, verb)(**samples, keep_mixtures=False)
    return track.means[ends], track.covs[ends]


@pytest.mark.parametrize("compiled", [False, True])
def test_small_errors_give_the_multiplicative_ekf(compiled):
    """The flight loops through the vertical four times, and starts near its truth."""
    problem = inertial.scenario(sd=0.1, hertz=10)
    trial = problem.trial(0, 0)
    sds = np.repeat([0.1, 0.05, 0.005, 0.001, 0.05], 3)
    prior = GaussianMixture.gaussian(trial.truth[0], sds**2, quaternions=[(6, 7, 8, 9)])
    seen = trial.observations
    seen = replace(
        seen,
        times=seen.times[:-1],
        measurements=seen.measurements[1:],
        motion_inputs=seen.motion_inputs[1:],
    )
    trial = replace(trial, observations=seen, truth=trial.truth[1:])
    means, covs = filtered(
        problem, trial, prior=prior, f=numba.njit(navigate_one) if compiled else None
    )
    ekf = list(MultiplicativeEKF().filter(replace(problem.model, prior=prior), seen, None))
    theirs, scales = np.array([e.mean for e in ekf]), np.sqrt([e.cov.diagonal() for e in ekf])
    gaps = np.delete(means - theirs, 9, axis=1)
    gaps[:, 6:9] = errors(means[:, 6:], theirs[:, 6:])
    assert_allclose(gaps / scales, 0, atol=0.05)
    assert_allclose(
        (covs - [e.cov for e in ekf]) / scales[:, None] / scales[..., None], 0, atol=0.03
    )


@pytest.mark.parametrize("run", range(3))
@pytest.mark.parametrize("module", [attitude, inertial])
def test_the_smoother_carries_the_alignment_back_to_the_first_sample(module, run):
    problem = module.scenario() if module is attitude else module.scenario(hertz=2)
    trial, first = problem.trial(5, run), problem.position[0]
    means, covs = filtered(problem, trial, "smooth")
    for i in 0, -1:
        error, cov = (
            errors(trial.truth[i, first:], means[i, first:]),
            covs[i, first:, first:][:3, :3],
        )
        assert np.sqrt(np.trace(cov)) < np.radians(7)
        assert error @ np.linalg.solve(cov, error) < 16


def test_a_loop_gives_what_run_gives():
    problem, rng = inertial.scenario(hertz=4), np.random.default_rng(0)
    trial, model = problem.trial(0, 1), problem.model
    samples = as_samples(model, trial.observations.first(25))[0]
    samples["times"] = np.add(samples["times"], rng.uniform(0, 1e-3, len(samples["times"])))
    for prior in model.prior, trial.told:
        looped, whole, stepped = (
            GaussianSumFilter(prior, model.motion(), model.sensor(), history=span)
            for span in (0, 0, 1)
        )
        track, means = whole.run(**samples), []
        for z, time, inputs in zip(
            samples["zs"], samples["times"], samples["motion_inputs"], strict=True
        ):
            looped.predict(time - looped.time, **inputs)
            looped.update(z)
            means.append(looped.x)
        assert_allclose(means, track.means, atol=1e-7)
        again = stepped.run(**samples)
        assert_allclose(again.means, track.means, atol=1e-7)
        assert_allclose(again.covs, track.covs, atol=1e-7)
        assert_allclose(again.nis, track.nis, atol=1e-6)
        assert_allclose(again.log_likelihoods, track.log_likelihoods, atol=1e-6)


def test_one_reading_fixes_an_unknown_attitude_beside_many_small_biases():
    up, field = np.array([0, 0, 1.0]), np.array([0.0, 1.0, 0.0])

    def h(x):
        to_body = rotation(x).inv()
        return np.c_[to_body.apply(up), to_body.apply(field)] + x[:, 4:]

    prior = GaussianMixture.gaussian([*LEVEL, *6 * [0]], [*UNKNOWN, *6 * [3e-4]], quaternions=Q)
    flt = GaussianSumFilter(prior, Motion.linear(np.eye(10), np.zeros(9)))
    flt.update(h(np.r_[TURNED.as_quat(), np.zeros(6)][None])[0], Sensor(h, 6 * [1e-4], (), True))
    assert_allclose(errors(flt.x, TURNED.as_quat()), 0, atol=2e-3)
    assert_allclose(flt.P.diagonal()[:3], [2e-4, 4e-4, 4e-4], rtol=0.15)


@pytest.mark.parametrize("sd", [0.1, 0.002])
def test_gravity_alone_leaves_the_heading_unknown(sd):
    rng, truth, up = np.random.default_rng(0), TURNED.as_quat()[None], [0, 0, 1]
    sensor = Sensor(lambda x: rotation(x).inv().apply(up), 3 * [sd**2], vectorized=True)
    motion = Motion(spin, 1e-6 * np.eye(3), True)  # Noise that differs by axis would give it away.
    flt = GaussianSumFilter(gaussian(Rotation.identity(), UNKNOWN), motion, sensor)
    for _ in range(40):
        flt.predict(0.1)
        flt.update(sensor.h(spin(truth, 0.1))[0] + rng.normal(0, sd, 3))
    turns = rotation(flt.mixture.sample(12_000, 0)) * rotation(truth).inv()
    east = turns.apply([1, 0, 0])
    shares = np.histogram(np.arctan2(east[:, 1], east[:, 0]), 12, (-np.pi, np.pi))[0] / 1000
    assert_allclose(shares, 1, atol=0.9)  # A thin ring is lumpy, and rounding decides where.
    assert np.abs(turns.apply(up)[:, :2]).mean() < 1.5 * sd


def test_the_first_reading_fixes_an_attitude_that_an_unknown_rate_has_turned():
    prior = GaussianMixture.gaussian([*LEVEL, 0, 0, 0], [*UNKNOWN, 1, 1, 1], quaternions=Q)
    motion = Motion(lambda x, dt: spin(x, dt, x[:, 4:]), np.zeros(6), vectorized=True)
    flt = GaussianSumFilter(prior, motion, TRACKER)
    assert flt.predict(0.2).splits
    flt.update(TURNED.as_quat())
    assert_allclose(errors(flt.x, TURNED.as_quat()), 0, atol=1e-4)
    assert_allclose(flt.P.diagonal(), [*NOISE.diagonal(), 1, 1, 1], rtol=0.2)
