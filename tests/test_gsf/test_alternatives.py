"""Clutter, unknown origins and switching motions, against an enumeration of all histories."""

import itertools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, fit_parameters

pytestmark = pytest.mark.filterwarnings("error")
gaussian = GaussianMixture.gaussian
MOTIONS, SENSORS = [(1.0, 0.05), (0.5, 2.0)], [(1.0, 0.3), (-2.0, 0.6)]  # gains and variances
TRANSITION, START, WEIGHTS = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.8, 0.2]), [0.6, 0.4]
DENSITY, DETECTION = 0.2, 0.8
SCANS = [[1.2, -1.5], [], [0.4]]


def everything(**options):
    motion = Motion.switching([Motion.linear(*each) for each in MOTIONS], TRANSITION, START)
    sensor = Sensor.one_of([Sensor.linear(*each) for each in SENSORS], WEIGHTS)
    return GaussianSumFilter(
        gaussian(1, 1), motion, sensor.in_clutter(DENSITY, DETECTION), **options
    )


def histories(scans):
    """Yield each history's weight, motions, rows (-1 for a miss), and its states' moments."""
    count = len(scans)
    choices = [[(-1, 0), *itertools.product(range(len(scan)), range(2))] for scan in scans]
    for motions, picks in itertools.product(
        itertools.product(range(2), repeat=count), itertools.product(*choices)
    ):
        weight = (START @ TRANSITION)[motions[0]] * TRANSITION[motions[:-1], motions[1:]].prod()
        mixing = np.eye(count + 1)
        for k, motion in enumerate(motions, 1):
            mixing[k] += MOTIONS[motion][0] * mixing[k - 1]
        mean = mixing[1:, 0]
        cov = mixing[1:] * [1, *(MOTIONS[motion][1] for motion in motions)] @ mixing[1:].T
        for k, (scan, (row, sensor)) in enumerate(zip(scans, picks, strict=True)):
            if row < 0:
                weight *= (1 - DETECTION) * DENSITY ** len(scan)
                continue
            gain, variance = SENSORS[sensor]
            miss, spread = scan[row] - gain * mean[k], gain**2 * cov[k, k] + variance
            weight *= (
                DETECTION
                * WEIGHTS[sensor]
                * DENSITY ** (len(scan) - 1)
                * norm.pdf(miss, 0, spread**0.5)
            )
            pull = gain * cov[k]
            mean, cov = mean + pull * miss / spread, cov - np.outer(pull, pull) / spread
        yield weight, motions, [row for row, _ in picks], mean, np.diag(cov)


def enumerated(scans):
    weights, motions, rows, means, variances = map(np.array, zip(*histories(scans), strict=True))
    shares = weights / weights.sum()
    return {
        "log_likelihood": np.log(weights.sum()),
        "means": shares @ means,
        "variances": shares @ (variances + means**2) - (shares @ means) ** 2,
        "second motion": shares @ motions,
        "origins": np.bincount(rows[:, -1] % (len(scans[-1]) + 1), shares),
    }


@pytest.mark.parametrize(
    ("options", "within"), [({"splitter": None, "max_components": 200}, 1e-7), ({}, 0.01)]
)
def test_all_three_models_together(options, within):
    flt, total = everything(**options), 0.0
    assert_array_equal(flt.motion_probabilities, START)
    for k, scan in enumerate(SCANS, 1):
        step, exact = flt.observe(k, scan), enumerated(SCANS[:k])
        total += step.log_likelihood
        assert_allclose(total, exact["log_likelihood"], atol=within)
        assert_allclose(step.origins, exact["origins"], atol=within)
        assert_allclose(
            [flt.x[0], flt.P[0, 0]], [exact["means"][-1], exact["variances"][-1]], atol=within
        )
        assert_allclose(flt.motion_probabilities[1], exact["second motion"][-1], atol=within)
        flt = pickle.loads(pickle.dumps(flt))


def test_smoothing_all_three():
    track, exact = everything().smooth(SCANS), enumerated(SCANS)
    assert_allclose(track.means[:, 0], exact["means"], atol=0.02)
    assert_allclose(track.covs[:, 0, 0], exact["variances"], rtol=0.03)
    assert_allclose(track.motion_probabilities[:, 1], exact["second motion"], atol=0.015)


def test_a_late_scan_under_switching():
    flt = everything(history=5)
    flt.observe(1, SCANS[0])
    with pytest.warns(FilterWarning, match="does not depend on dt"):
        flt.observe(3, SCANS[2])
    flt.observe(2, SCANS[1])
    track = everything().run(SCANS)
    assert_array_equal(flt.x, track.means[-1])
    assert_array_equal(flt.motion_probabilities, track.motion_probabilities[-1])


def still(prior, sensor, **options):
    dim = prior.means.shape[1]
    return GaussianSumFilter(prior, Motion.linear(np.eye(dim), np.zeros(dim)), sensor, **options)


def test_no_motion_starves():
    calm, wild = Motion.linear(1, 1e-4), Motion.linear(1, 1e4)
    motion = Motion.switching([calm, wild], np.eye(2))
    flt = GaussianSumFilter(gaussian(0, 1), motion, Sensor.linear(1, 1), max_components=2)
    flt.run(np.zeros(40))
    assert 0 < flt.motion_probabilities[1] < 1e-70
    flt.run([500.0])
    assert_allclose([flt.x[0], flt.motion_probabilities[1]], [500, 1], rtol=1e-3)


def test_each_model_gets_the_inputs_that_it_takes():
    pushed = Motion(lambda x, dt, push: x + push, 0)
    motion = Motion.switching([Motion.linear(1, 0), pushed], [[0, 1], [0, 1]], [1, 0])
    seen = Sensor.one_of([Sensor.linear(1, 1), Sensor(lambda x, shift: x + shift, 1)])
    flt = GaussianSumFilter(
        gaussian(0, 1), motion, seen.in_clutter(0.1, lambda x, sure: sure + 0 * x[0])
    )
    flt.predict(push=2)
    assert_allclose(flt.update([[102]], shift=100, sure=1).origins, [1, 0])
    assert_allclose([flt.x[0], *flt.motion_probabilities], [2, 0, 1], atol=1e-9)
    with pytest.raises(TypeError, match="pusch"):
        flt.predict(push=2, pusch=2)


def radar(x, at=(0, 0)):
    east, north = (x - at).T
    return np.column_stack([np.hypot(east, north), np.arctan2(north, east)])


@pytest.mark.parametrize("in_clutter", [False, True])
def test_one_of_some_radars_from_a_vague_prior(in_clutter):
    places = np.array([[0, 0], [500, 0], [0, 3000]])
    radars = [Sensor(lambda x, at=at: radar(x, at), [1, 1e-4], [1], True) for at in places]
    sensor, prior = Sensor.one_of(radars, [1, 2, 1]), gaussian([1, 1], [4e6, 4e6])
    flt = still(prior, sensor.in_clutter(0.01) if in_clutter else sensor)
    step = flt.update([[100, 3.14]] if in_clutter else [100, 3.14])
    fixes = places + 100 * np.array([np.cos(3.14), np.sin(3.14)])
    masses = 100 * prior.pdf(fixes) * [0.25, 0.5, 0.25]
    assert_allclose(step.log_likelihood, np.log(masses.sum()), atol=0.03)
    assert_allclose(step.origins, [1, 0] if in_clutter else masses / masses.sum(), atol=0.01)
    assert_allclose(flt.mixture.pdf(fixes), masses / masses.sum() / (2 * np.pi), rtol=0.1)


def test_h_is_called_once_for_a_scan_and_far_points_change_nothing():
    calls = []
    sensor = Sensor(lambda x: calls.append(x) or radar(x), [1, 1e-4], [1], True).in_clutter(
        0.5, 0.9
    )
    near = [[1001, -3.14], [np.nan] * 2, [998, 3.135]]
    far = np.column_stack([2000 + np.arange(1000), np.zeros(1000)])
    few, many = (still(gaussian([-1000, 0], [4, 4]), sensor) for _ in range(2))
    short, long = few.update(near), many.update(np.vstack([far, near]))
    assert len(calls) == 2
    assert_allclose(many.x, few.x)
    assert_allclose(long.origins[1000:], short.origins)
    assert short.origins[1] == 0 < short.origins[[0, 2]].min()
    assert_allclose(long.log_likelihood - short.log_likelihood, 1000 * np.log(0.5))


def test_origins_heed_the_bounds():
    sensor = Sensor.one_of([Sensor.linear(1, 0.01), Sensor.linear(-1, 0.01)])
    assert still(gaussian(0, 1), sensor, bounds=(0, np.inf)).update(0.5).origins[0] > 0.999
    scanner = Sensor.linear(1, 0.01).in_clutter(1)
    assert still(gaussian(0, 1), scanner, bounds=(0, np.inf)).update([-0.5, 0.5]).origins[1] > 0.999


def test_the_gate_and_scans_that_the_model_rules_out():
    sure, unsure = (Sensor.linear(1, 1).in_clutter(1e-30, detection) for detection in (1, 0.9))
    flt = still(gaussian(0, 1), sure, gate=0.999)
    assert flt.update([9, 12]).rejected
    assert_allclose(flt.update([9, 12], unsure).origins, [0, 0, 1])
    assert still(gaussian(0, 1), sure).update([]).log_likelihood == -np.inf
    assert flt.update(None).origins is None
    assert_allclose([flt.x[0], flt.P[0, 0]], [0, 1])


def test_a_target_that_is_never_seen_raises_doubt():
    with pytest.warns(FilterWarning, match="lacks the target"):
        still(gaussian(0, 1), Sensor.linear(1, 1).in_clutter(0.01, 0.9)).run([[50]] * 8)


VIEWS = {
    "interval": (1, lambda x: np.abs(x[:, 0] - 0.3) < 0.8),
    "half line": (1, lambda x: 0.95 * (x[:, 0] > -1)),
    "box": (2, lambda x: (np.abs(x - [0.5, 0]) < 1).all(axis=1)),
    "disc": (2, lambda x: 0.9 * (np.hypot(x[:, 0] - 0.5, x[:, 1]) < 1.2)),
    "wedge": (2, lambda x: np.abs(x[:, 1]) < 0.4 * (x[:, 0] + 2)),
}


@pytest.mark.parametrize("name", VIEWS)
def test_an_empty_scan_carves_out_the_field_of_view(name):
    dim, view = VIEWS[name]
    cov = np.array([[1, 0.3], [0.3, 1.5]])[:dim, :dim]
    flt = still(
        gaussian(np.zeros(dim), cov), Sensor.linear(np.eye(dim), np.ones(dim)).in_clutter(0.1, view)
    )
    step = flt.update([])
    axis, spacing = np.linspace(-6, 6, 12_000 if dim == 1 else 500, retstep=True)
    x = np.stack(np.meshgrid(*[axis] * dim), axis=-1).reshape(-1, dim)
    exact = multivariate_normal(cov=cov).pdf(x) * (1 - view(x))
    mass = exact.sum() * spacing**dim
    x, exact = x[exact > 0], exact[exact > 0] / mass
    assert exact @ (np.log(exact) - flt.mixture.logpdf(x)) * spacing**dim < 0.03
    assert_allclose(step.log_likelihood, np.log(mass), atol=0.02)


def test_a_point_at_the_edge_of_the_view_with_unseen_coordinates():
    prior = gaussian([0, 0, 0], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    sensor = Sensor(lambda x: x[0], 0.25).in_clutter(0.3, lambda x: 0.8 if x[0] > 0 else 0.1)
    flt = still(prior, sensor)
    step = flt.update([0.2])
    x, spacing = np.linspace(-7, 7, 14_000, retstep=True)
    chance = np.where(x > 0, 0.8, 0.1)
    hit, miss = norm.pdf(x) * chance * norm.pdf(0.2, x, 0.5), norm.pdf(x) * (1 - chance) * 0.3
    total = (hit + miss).sum()
    assert_allclose(step.origins, [hit.sum() / total, miss.sum() / total], atol=0.01)
    assert_allclose(step.log_likelihood, np.log(total * spacing), atol=0.01)
    assert_allclose(flt.x, (hit + miss) @ x / total * np.array([1, 0.5, 0]), atol=0.015)


def test_fitting_the_chance_of_detection():
    seen = np.random.default_rng(0).random(100) < 0.7
    scans = [[0.0] if each else [] for each in seen]
    sensor = Sensor.linear(1, 1e-4)
    fit = fit_parameters(
        lambda p: still(gaussian(0, 0), sensor.in_clutter(1e-6, p)), {"p": 0.3}, scans
    )
    assert_allclose(fit.values["p"], seen.mean(), atol=0.01)
    assert_allclose(fit.sds["p"], seen.std() / 10, rtol=0.15)


PLANE, WALK = Sensor.linear(np.eye(2), np.eye(2)), Motion.linear(np.eye(2), np.eye(2))


def scan(z, detection=1.0):
    return still(gaussian([0, 0], [1, 1]), PLANE.in_clutter(1, detection)).update(z)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (
            lambda: Motion.switching([WALK] * 2, [[0.9, 0.3], [0.1, 0.7]]),
            r"stochastic.*\[1\.2, 0\.8\]",
        ),
        (lambda: Motion.switching([WALK] * 2, [[1.1, -0.1], [0, 1]]), "negative entry"),
        (lambda: Motion.switching([WALK] * 2, np.eye(3)), r"need \(2, 2\)"),
        (lambda: Motion.switching([WALK] * 2, np.eye(2), [1, 1]), "start must be probabilities"),
        (
            lambda: Motion.switching([WALK, PLANE], np.eye(2)),
            r"motions\[1\] must be of type Motion",
        ),
        (lambda: GaussianSumFilter(gaussian(0, 1), Motion.switching([WALK], [[1]])), "Q has shape"),
        (lambda: everything(max_components=1), "too few for 2 motions"),
        (lambda: Sensor.one_of([]), "from 1 to 1000"),
        (lambda: Sensor.one_of([PLANE, Sensor.linear(1, 1)]), "of one size"),
        (lambda: Sensor.one_of([PLANE] * 2, [1]), "weights has shape"),
        (lambda: Sensor.one_of([PLANE, PLANE.in_clutter(1)]), "all read scans"),
        (lambda: PLANE.in_clutter(1).in_clutter(1), "already"),
        (lambda: PLANE.in_clutter(-1), "density must be"),
        (lambda: PLANE.in_clutter(1, 90), "detection must be"),
        (lambda: scan([], lambda x: 2 + 0 * x[:, 0]), "detection returned 2"),
        (lambda: scan(np.zeros((2, 3))), r"shape \(2, 3\).*\(n, 2\)"),
        (lambda: scan([[1, np.inf]]), "row 0 of the scan"),
        (lambda: scan(np.zeros((10_001, 2))), "at most 10,000"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()
