import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from gsf import CRITERIA, GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate
from splitting import DeMarsSplitter, L2Splitter, Split

GRID = np.linspace(-12, 12, 6001)
STEP = GRID[1] - GRID[0]


def standard(dim):
    return GaussianMixture.gaussian(np.zeros(dim), np.eye(dim))


def make_filter(h, R, prior=None, q=0.0, **options):
    prior = prior or standard(1)
    eye = np.eye(prior.means.shape[1])
    sensor = h if isinstance(h, Sensor) else Sensor(h, R, vectorized=True)
    return GaussianSumFilter(prior, Motion.linear(eye, q * eye), sensor, **options)


def kl_on_grid(unnormalised, mixture):
    exact = unnormalised / (unnormalised.sum() * STEP)
    seen = exact > 1e-300
    return np.sum(exact[seen] * (np.log(exact[seen]) - mixture.logpdf(GRID[seen]))) * STEP


def square_law_error(**options):
    flt = make_filter(np.square, 0.25, GaussianMixture.gaussian(0.3, 4), **options)
    step = flt.update(4.0)
    return kl_on_grid(norm.pdf(GRID, 0.3, 2) * norm.pdf(4, GRID**2, 0.5), flt.mixture), flt, step


def test_splitting_finds_both_roots_of_a_square():
    error, flt, step = square_law_error()
    assert error < 0.01 < 1 < square_law_error(splitter=None)[0]
    assert_allclose([mode.location[0] for mode in flt.mixture.modes()], [2, -2], atol=0.03)
    evidence = np.sum(norm.pdf(GRID, 0.3, 2) * norm.pdf(4, GRID**2, 0.5)) * STEP
    assert_allclose(step.log_likelihood, np.log(evidence), atol=0.01)
    assert (step.components_before, step.components_after) == (1, len(flt.mixture))
    assert step.splits > 0
    assert 0 < step.pruned_weight < 1e-6


def test_error_falls_with_room_and_the_report_says_when_to_add_some():
    results = [square_law_error(max_components=cap, tolerance=0.002) for cap in (2, 8, 128)]
    errors, _, steps = zip(*results, strict=True)
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert steps[0].budget_exhausted
    assert not steps[2].budget_exhausted
    assert [step.components_after for step in steps[:2]] == [2, 8]
    assert steps[2].components_after < 128
    assert steps[0].nonlinearity > 0.002 > steps[2].nonlinearity
    assert all(step.budget_exhausted == (step.nonlinearity > 0.002) for step in steps)


def test_near_copies_are_merged_once_a_prediction_is_over_the_cap():
    prior, noise = GaussianMixture.gaussian(0, 4), GaussianMixture([1, 1], [-20, 20], [1, 1])
    motion = Motion(lambda x, dt: 0.3 * np.sin(3 * x), noise, vectorized=True)
    flt = GaussianSumFilter(prior, motion, max_components=8, tolerance=0.01)
    assert flt.predict().splits > 0
    assert 2 <= len(flt.mixture) < 8
    assert_allclose(flt.P, 400 + 1 + 0.3**2 / 2, atol=0.01)


def test_a_splitter_that_can_change_is_asked_by_every_filter():
    class Adjustable:
        n = 3

        def split(self, sigma=None, max_n=None):
            return DeMarsSplitter(self.n).split()

    splitter, sizes = Adjustable(), []
    for splitter.n in (3, 5):
        prior = GaussianMixture.gaussian(1, 1)
        sizes.append(len(propagate(prior, np.square, splitter.n, splitter=splitter)))
    assert sizes == [3, 5]


def test_error_falls_with_tolerance():
    errors = [square_law_error(max_components=256, tolerance=t)[0] for t in (1, 0.03, 0.001)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]


@pytest.mark.parametrize("dim", [2, 30])
@pytest.mark.parametrize(
    "h",
    [
        lambda x: x[:, 0] * x[:, -1],
        lambda x: np.hypot(x[:, 0], x[:, -1]),
        lambda x: x[:, -1] ** 3,
    ],
    ids=["product", "bowl", "cubic"],
)
def test_what_sigma_points_cannot_see_is_split(h, dim):
    flt = make_filter(h, 0.09, standard(dim))
    assert flt.update(1.5).splits > 0
    draws = standard(2).sample(400_000, 0)
    weights = norm.pdf(1.5, h(draws), 0.3)
    ends = flt.mixture.marginal([0, dim - 1])
    assert_allclose(ends.cov(), np.cov(draws.T, aweights=weights), atol=0.06)
    assert_allclose(flt.P[1:-1, 1:-1], np.eye(dim - 2), atol=1e-3)


def test_a_mild_model_in_many_dimensions_costs_only_the_screen():
    batches = []

    def h(x):
        batches.append(len(x))
        return x[:, 0] + 1e-3 * x[:, 1] * x[:, 2]

    assert make_filter(h, 1.0, standard(30)).update(0.0).splits == 0
    assert len(batches) == 1
    assert batches[0] < 7 * 30


def test_a_settled_track_falls_back_to_one_component():
    beacons = np.array([[0, 0], [30, 0], [0, 30]])
    prior = GaussianMixture.gaussian([10, 10], 400 * np.eye(2))
    flt = make_filter(lambda x, at: np.linalg.norm(x - at, axis=1), 0.25, prior, q=0.01)
    inputs = [{"at": beacons[i % 3]} for i in range(40)]
    track = flt.run([np.linalg.norm([20, 12] - i["at"]) for i in inputs], sensor_inputs=inputs)
    assert track.components[0] > 10
    assert track.components[-20:].max() == 1
    assert_allclose(flt.x, [20, 12], atol=0.05)


def test_splitting_astride_the_cut_is_the_same_as_away_from_it():
    def track(turn):
        prior = GaussianMixture.gaussian([turn + 0.02, 1], np.diag([0.3, 0.2]), angles=[0])
        motion = Motion(
            lambda x, dt: [x[0] + 0.3 * x[1] * np.sin(x[0] - turn), x[1]], 0.01 * np.eye(2)
        )
        sensor = Sensor(lambda x: np.angle(np.exp(1j * (x[0] + (x[1] - 1) ** 2))), 0.02, angles=[0])
        return GaussianSumFilter(prior, motion, sensor).run(np.array([0.1, -0.1, 0.2]) - turn)

    away, astride = track(0), track(np.pi)
    assert np.ptp(astride.mixtures[-1].means[:, 0]) > 6
    assert_allclose(np.exp(1j * astride.means[:, 0]), -np.exp(1j * away.means[:, 0]), atol=1e-7)
    assert_allclose(astride.covs, away.covs, atol=1e-7)
    assert_allclose(astride.log_likelihoods, away.log_likelihoods, atol=1e-7)
    assert_allclose(astride.mixtures[-1].pdf([-np.pi, 1]), away.mixtures[-1].pdf([0, 1]), rtol=1e-6)


def test_mixture_noise_gives_the_exact_posterior():
    Q, R = (
        GaussianMixture([0.8, 0.2], [0, 3], [0.1, 1]),
        GaussianMixture([0.9, 0.1], [0, 1], [0.2, 9]),
    )
    flt = GaussianSumFilter(standard(1), Motion.linear(1, Q), Sensor(lambda x: x, R), splitter=None)
    flt.predict()
    flt.update(2.5)
    predicted = 0.8 * norm.pdf(GRID, 0, 1.1**0.5) + 0.2 * norm.pdf(GRID, 3, 2**0.5)
    likelihood = 0.9 * norm.pdf(2.5 - GRID, 0, 0.2**0.5) + 0.1 * norm.pdf(2.5 - GRID, 1, 3)
    assert abs(kl_on_grid(predicted * likelihood, flt.mixture)) < 1e-9


def test_noise_inside_h_is_split_too():
    sensor = Sensor(lambda x, v: x + np.exp(v), 0.5, vectorized=True, additive=False)
    flt, unsplit = make_filter(sensor, None), make_filter(sensor, None, splitter=None)
    assert flt.update(2.0).splits > 0
    unsplit.update(2.0)
    gaps = np.maximum(2 - GRID, 1e-300)
    exact = norm.pdf(GRID) * norm.pdf(np.log(gaps), 0, 0.5**0.5) / gaps
    assert kl_on_grid(exact, flt.mixture) < 0.03 < 0.1 < kl_on_grid(exact, unsplit.mixture)


def test_linear_noise_inside_is_the_same_as_added_noise():
    noise, G = GaussianMixture([1, 2], [0, 1], [1, 0.1]), np.array([0.5, 1])
    prior, rule = standard(2), MerweScaledSigmaPoints(2, 0.5, 2, 1)
    inside = GaussianSumFilter(
        prior,
        Motion(lambda x, w, dt: x + G * w, noise, additive=False),
        Sensor(lambda x, v: x[0] + v[0] + v[1], np.eye(2), additive=False),
        rule=rule,
    )
    Q = GaussianMixture(noise.weights, noise.means * G, noise.covs * np.outer(G, G))
    added = GaussianSumFilter(prior, Motion.linear(np.eye(2), Q), Sensor.linear([1, 0], 2))
    assert_allclose(inside.run([1, None, 3]).covs, added.run([1, None, 3]).covs)


def test_gate_rejects_only_what_no_component_explains():
    prior = GaussianMixture([0.99, 0.01], [0, 20], [1, 1])
    flt = make_filter(lambda x: x, 1, prior, gate=0.999)
    before = flt.mixture
    assert flt.update(10).rejected
    assert flt.mixture is before
    edge = 20 + np.sqrt(2) * norm.ppf(0.9995)
    track = flt.run([edge + 0.01, edge - 0.01])
    assert track.rejected.tolist() == [True, False]
    assert track.log_likelihood == track.log_likelihoods[1]


def test_run_is_the_loop_of_steps(capsys):
    square, plain = (
        Sensor(lambda x, gain: gain * x**2, 1),
        Sensor(lambda x: [x[0], -x[0]], np.eye(2)),
    )
    whole, stepped = (make_filter(square, None, q=1.0, time=10) for _ in range(2))
    track = whole.run(
        [3, [1, np.nan], None],
        [11, 11, 14],
        sensors=[None, plain, None],
        sensor_inputs=[{"gain": 2}, None, None],
        progress=True,
    )
    stepped.predict(1)
    total = (
        stepped.update(3, gain=2).log_likelihood + stepped.update([1, None], plain).log_likelihood
    )
    stepped.predict(3)
    assert_array_equal(track.covs[-1], stepped.P)
    assert track.log_likelihood == total
    assert_array_equal(track.mixtures[-1].means, whole.mixture.means)
    assert "100%" in capsys.readouterr().err
    assert len(whole.run([])) == 0


def test_a_failed_run_names_the_sample_and_changes_nothing():
    flt = make_filter(lambda x, gain: x / gain, 1)
    before = flt.mixture
    with pytest.raises(ValueError, match=r"sample 1 .*h returned"):
        flt.run([1, 2], sensor_inputs=[{"gain": 1}, {"gain": np.nan}])
    with pytest.raises(TypeError, match="in sample 1"):
        flt.run([1, 2], sensor_inputs=[{"gain": 1}, {}])
    assert flt.mixture is before
    assert flt.time == 0


@pytest.mark.parametrize("h", [np.square, np.positive])
def test_memory_is_flat_without_the_mixtures(h):
    def held(samples):
        flt, zs = make_filter(h, 1, q=1.0), np.full(samples, 4.0)
        tracemalloc.start()
        track = flt.run(zs, keep_mixtures=False)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert track.mixtures is None
        return np.array([kept, peak - kept])

    held(20)  # What is loaded on first use must not count.
    results, beyond = (held(700) - held(200)) / 500
    assert results < 100  # bytes for each sample: a dozen numbers
    assert beyond < 56  # its dt, and a few numbers on their way into the results


def polar(x):
    return np.column_stack([np.hypot(*x.T), np.arctan2(x[:, 1], x[:, 0])])


def polar_error(cap, **options):
    prior = GaussianMixture.gaussian([0, 1000], 250.0**2 * np.diag([16, 1]))
    pushed = propagate(prior, polar, max_components=cap, vectorized=True, angles=[1], **options)
    assert len(pushed) <= cap
    x = prior.sample(100_000, 0)
    return np.mean(prior.logpdf(x) + np.log(np.hypot(*x.T)) - pushed.logpdf(polar(x)))


def test_propagate_to_polar_coordinates():
    assert polar_error(9) < 0.015
    assert polar_error(27) < polar_error(9) < polar_error(9, splitter=DeMarsSplitter(3))


@pytest.mark.parametrize(
    ("criterion", "axis"),
    [
        ("curvature", 0),
        ("deviation", 0),
        ("variance", 1),
        ("stretching", 2),
        (lambda probe: np.tile([0, 0, 0, 5.0], (len(probe.means), 1)), 3),
    ],
)
def test_each_criterion_splits_its_own_way(criterion, axis):
    prior = GaussianMixture.gaussian(np.zeros(4), np.diag([1, 9, 1, 1]))
    sensor = Sensor(lambda x: [x[0] ** 2, 5 * x[2]], np.eye(2))
    seen = []

    def spy(mixture, cap):
        seen.append(mixture)
        return mixture.reduce(cap)

    flt = make_filter(sensor, None, prior, criterion=criterion, reducer=spy, max_components=2)
    flt.update([1, 0])
    spreads = np.ptp(seen[0].means, axis=0)
    assert np.flatnonzero(spreads > 1e-3).tolist() == [axis]
    assert len(flt.mixture) == 2
    assert callable(criterion) or criterion in CRITERIA


def test_a_criterion_may_decline():
    assert make_filter(np.square, 1, criterion=lambda probe: 0 * probe.means).update(1).splits == 0


def test_own_splitter_is_asked_only_until_warm():
    class Halves:
        calls = 0

        def split(self, sigma=None, max_n=None):
            self.calls += 1
            return Split([0.5, 0.5], [-0.6, 0.6], 0.8)

    splitter = Halves()
    flt = make_filter(np.square, 1, q=1.0, splitter=splitter)
    flt.run([4])
    warm = splitter.calls
    assert flt.run([4, 5]).components.min() > 1
    assert splitter.calls == warm


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "ekf"}, 'rule must be "ckf", "ukf"'),
        ({"rule": MerweScaledSigmaPoints(3, 1, 2, 0)}, "n=3"),
        ({"splitter": L2Splitter}, r"such as L2Splitter\(\)"),
        ({"splitter": "l2"}, "splitter must be"),
        ({"criterion": "best"}, "curvature, variance"),
        ({"criterion": lambda probe: [1, 2]}, r"criterion returned shape \(2,\)"),
        ({"max_components": 0}, "from 1 to 10000"),
        ({"max_components": 10**9}, "from 1 to 10000"),
        ({"max_components": 2.5}, "must be an integer"),
        ({"max_components": 5000, "prior": standard(60)}, "too much memory"),
        ({"tolerance": 0}, "tolerance must be above 0"),
        ({"tolerance": np.nan}, "tolerance must be finite"),
        ({"gate": 9.2}, "gate must be a probability"),
        ({"reducer": lambda mixture, cap: mixture, "max_components": 1}, "at most 1 comp"),
        ({"q": -1.0}, "Q must be symmetric and positive semi-definite"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_filter(np.square, 1, **options).update(1)


def test_bad_models_are_named():
    with pytest.raises(ValueError, match=r"Q has shape \(1, 1\).*\(2, 2\)"):
        GaussianSumFilter(standard(2), Motion.linear(np.eye(2), 1))
    with pytest.raises(TypeError, match=r"Motion\.linear"):
        Motion(np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match=r"Q\(dt\) must be .* negative variance"):
        GaussianSumFilter(standard(1), Motion.linear(1, lambda dt: dt)).predict(-1)
    with pytest.raises(ValueError, match="prediction is not finite"):
        GaussianSumFilter(standard(1), Motion.linear(lambda dt: np.nan, 1)).predict()
    with pytest.raises(TypeError, match="takes no inputs, but got u"):
        make_filter(np.square, 1).predict(u=1)
    with pytest.raises(ValueError, match="no sensor"):
        GaussianSumFilter(standard(1), Motion.linear(1, 1)).update(1)
    with pytest.raises(AttributeError):
        make_filter(np.square, 1).R = 2


def test_import_is_light_and_writes_nothing(tmp_path):
    code = (
        "import sys, gsf, splitting; print({'matplotlib', 'filterpy', 'numba'} & set(sys.modules))"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "HOME": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert output.strip() == b"set()"
    assert not list(tmp_path.iterdir())


def test_a_ring_gains_from_every_doubling_of_room():
    # A bowl needs splits in two directions, and the first must leave room for the second.
    prior = GaussianMixture.gaussian([20, -15], 40**2 * np.eye(2))
    left = [
        make_filter(lambda x: np.hypot(*x.T), 9, prior, max_components=cap).update(30).nonlinearity
        for cap in (16, 32, 64, 128)
    ]
    assert np.all(np.diff(np.log(left)) < -0.3)
