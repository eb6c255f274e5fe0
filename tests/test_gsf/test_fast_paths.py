"""The fast paths give the general path's results, share no memory, and waste no work."""

import copy
import math
import pickle
from dataclasses import astuple

import numba
import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints
from numpy.testing import assert_allclose, assert_array_equal

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor, kernels, propagate
from gsf.runs import forward, progress
from gsf.step.model import compiled
from scenarios.bench.waste import lorenz96, small_map
from scenarios.contenders import GaussianSum
from scenarios.measures import Run
from scenarios.problems import load_scenario

TURNS = np.array([3.1, 3.13, -3.14, -3.1, np.nan, -3.05, 2.0, -3.0])
# A filter with a history takes every stage by the general path.
GENERAL = {"history": 1e-9}


def glide(x, dt, push=0.0):
    return x + dt * (push + 0.02 * np.sin(x[::-1]))


def look(x):
    return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])


def flat(results):
    return np.concatenate([np.ravel(np.array(each, dtype=float)) for each in results])


def looped(flt, zs):
    seen = []
    for z in zs:
        seen += [*astuple(flt.predict(0.5)), *astuple(flt.update(z)), flt.x, flt.P]
    return flat(seen)


def whole(flt, zs, verb="run"):
    track = getattr(flt, verb)(zs, flt.time + 0.5 * np.arange(1, len(zs) + 1))
    return flat([track.means, track.covs, track.log_likelihoods, track.rejected, flt.x, flt.P])


def smoothed(flt, zs):
    return whole(flt, zs, "smooth")


@pytest.fixture
def lane_calls(monkeypatch):
    calls, advance = [], kernels.advance_tracks
    monkeypatch.setattr(
        kernels, "advance_tracks", lambda *given: calls.append(1) or advance(*given)
    )
    return calls


@pytest.mark.parametrize("dim", [2, 4, 12])
@pytest.mark.parametrize(
    "options", [{}, {"splitter": None, "rule": "ukf"}, {"gate": 0.99}, {"rule": "points"}]
)
@pytest.mark.parametrize("linear", [False, True])
def test_a_lane_gives_what_the_general_path_gives(dim, options, linear, lane_calls):
    if options.get("rule") == "points":
        options = {"rule": MerweScaledSigmaPoints(dim, 0.5, 2, 1)}
    motion = (
        Motion.linear(np.eye(dim), lambda dt: np.full(dim, dt / 10))
        if linear
        else Motion(glide, np.full(dim, 0.05))
    )
    start, angles = np.r_[-20, 1, np.zeros(dim - 2)], [dim - 1][: dim - 2]
    models = (
        GaussianMixture.gaussian(start, np.full(dim, 0.1), angles),
        motion,
        Sensor(look, [1, 1e-3], [1]),
    )
    zs = np.column_stack([np.full(len(TURNS), 20), TURNS])
    for use in (looped, whole, smoothed):
        general = use(GaussianSumFilter(*models, **options, **GENERAL), zs)
        assert not lane_calls
        fast = use(GaussianSumFilter(*models, **options), zs)
        assert len(lane_calls) >= 8
        assert_allclose(fast, general, rtol=1e-9, atol=1e-12)
        lane_calls.clear()


def bent(x, *_):
    """Straight near the origin, so that a filter leaves its lane on the way out and comes back."""
    return x + 0.3 * np.maximum(x - 4, 0) ** 2


THERE_AND_BACK = np.array([0, 0.2, 0.5, 1.5, 2.5, 3.5, 4.5, 5, 3.5, 2, 1, 0, 0, 0.1])[:, None]


def wanderer(f=lambda x, dt: 0.9 * bent(x), h=bent, vectorized=True, **options):
    motion, sensor = Motion(f, 0.3, vectorized), Sensor(h, 0.1, vectorized=vectorized)
    return GaussianSumFilter(GaussianMixture.gaussian(0, 0.1), motion, sensor, **options)


@pytest.mark.parametrize("use", [looped, whole])
def test_a_stage_that_leaves_the_lane_does_not_ask_the_model_twice(use, lane_calls):
    def batches(**options):
        asked = []

        def noted(function):
            return lambda x, *dt: asked.append(x.copy()) or function(x)

        use(wanderer(noted(lambda x: 0.9 * bent(x)), noted(bent), **options), THERE_AND_BACK)
        return asked

    fast, general = batches(), batches(**GENERAL)
    assert len(lane_calls) > 8
    assert len(fast) == len(general) > 2 * len(THERE_AND_BACK)
    assert_allclose(flat(fast), flat(general), atol=1e-9)


def folded_far_out(x):
    return np.abs(x + 4.5) - 4.5


@pytest.mark.parametrize("form", ["plain", "reusing", "compiled"])
def test_surprises_among_many_series_are_judged_as_by_the_general_path(form, monkeypatch):
    h = {
        "plain": folded_far_out,
        "reusing": reusing(folded_far_out, None),
        "compiled": numba.njit(folded_far_out),
    }[form]

    def at(start, **options):
        prior, motion = GaussianMixture.gaussian(start, 0.9), Motion.linear(1.0, 0.1)
        return GaussianSumFilter(prior, motion, Sensor(h, 0.1, vectorized=True), **options)

    # Two surprises where h is straight, two ordinary updates, and one surprise beside the fold.
    starts, misses = [20, 20, 0, 30, 30], [4, 0, -4, 1, -5]
    series = [
        {"prior": GaussianMixture.gaussian(x, 0.9), "zs": np.full((2, 1), float(x + miss))}
        for x, miss in zip(starts, misses, strict=True)
    ]
    general = [at(x, **GENERAL).run(each["zs"]) for x, each in zip(starts, series, strict=True)]
    in_full, update = [], forward.update
    monkeypatch.setattr(
        forward, "update", lambda *given: in_full.append(given[1].z.item()) or update(*given)
    )
    for fast, slow in zip(at(0).run_many(series), general, strict=True):
        for name in "means", "covs", "log_likelihoods", "nis", "components":
            assert_allclose(getattr(fast, name), getattr(slow, name), rtol=1e-9)
    assert set(in_full) == {-4}
    assert_allclose(general[0].means[0], 20 + 4 / 1.1)
    x = np.linspace(-8, 0, 8001)
    exact = np.exp(-(x**2) / 2 - (folded_far_out(x) + 4) ** 2 / 0.2)
    assert_allclose(general[2].means[0], x @ exact / exact.sum(), atol=0.02)


def keeping(function, kept):
    return lambda x, *dt: kept.append((x, x.copy())) or function(x)


def keeping_a_column(function, kept):
    return lambda x, *dt: kept.append((x[..., 0], x[..., 0].copy())) or function(x)


def overwriting(function, _):
    def model(x, *dt):
        values, x[...] = function(x), np.nan
        return values

    return model


def in_place(function, _):
    def model(x, *dt):
        x[...] = function(x)
        return x

    return model


def reusing(function, _):
    buffer = np.empty(100_000)

    def model(x, *dt):
        buffer[:] = np.nan
        values = buffer[: x.size].reshape(x.shape)
        values[...] = function(x)
        return values

    return model


@pytest.mark.parametrize("use", [looped, whole, smoothed])
@pytest.mark.parametrize("habit", [keeping, keeping_a_column, overwriting, in_place, reusing])
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_may_keep_or_overwrite_its_points_and_reuse_its_output(use, habit, vectorized):
    kept = []
    flt = wanderer(habit(lambda x: 0.9 * bent(x), kept), habit(bent, kept), vectorized)
    assert_array_equal(use(flt, THERE_AND_BACK), use(wanderer(), THERE_AND_BACK))
    assert all(np.array_equal(points, then) for points, then in kept)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda flt: pickle.loads(pickle.dumps(flt))]
)
@pytest.mark.parametrize("use", [looped, whole])
def test_copies_of_a_filter_share_no_buffers(duplicate, use, lane_calls):
    def started():
        flt = wanderer(bent)
        looped(flt, THERE_AND_BACK[:3])
        return flt

    original = started()
    twin, ways = duplicate(original), (THERE_AND_BACK[:4], -THERE_AND_BACK[:4])
    assert lane_calls
    for flt, zs in zip((original, twin), ways, strict=True):
        assert_allclose(use(flt, zs), use(started(), zs), rtol=1e-12, atol=1e-15)


def test_results_that_a_user_holds_never_change():
    def results():
        flt = wanderer()
        for z in THERE_AND_BACK:
            yield flt.predict(), flt.mixture, flt.x, flt.P
            yield flt.update(z), flt.mixture, flt.x, flt.P
        for verb in (flt.run, flt.smooth, flt.run):
            yield verb(THERE_AND_BACK), flt.mixture, flt.x, flt.P

    def contents(result, mixture, *moments):
        mixtures = [mixture, *getattr(result, "mixtures", ())]
        own = [result.means, result.covs] if hasattr(result, "means") else astuple(result)
        return flat([*own, *moments, *(flat([m.weights, m.means, m.covs]) for m in mixtures)])

    # Some are built when they are first read, so those of one pass are read only at its end.
    at_once, held = [contents(*each) for each in results()], list(results())
    assert_array_equal(flat(at_once), flat(contents(*each) for each in held))


def test_a_measurement_may_be_overwritten_after_its_update():
    flt, z, seen = wanderer(), np.empty(1), []
    for z[:] in THERE_AND_BACK:
        seen += [*astuple(flt.predict(0.5)), *astuple(flt.update(z)), flt.x, flt.P]
    assert_array_equal(flat(seen), looped(wanderer(), THERE_AND_BACK))


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_run_with_compiled_models_stays_in_compiled_code(vectorized, lane_calls, monkeypatch):
    monkeypatch.setattr(progress, "perf_counter", lambda: 0.0)
    f, h = (lambda x, dt: x + 0.3 * dt * np.maximum(x - 4, 0) ** 2), (lambda x: 2 * x)
    models, calm = (numba.njit(f), numba.njit(h), vectorized), np.zeros((50, 1))
    whole(wanderer(*models), calm)
    assert len(lane_calls) == 2  # The first shows what the models cost.
    expected = whole(wanderer(f, h, vectorized), 2 * THERE_AND_BACK)
    assert_allclose(whole(wanderer(*models), 2 * THERE_AND_BACK), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("h", "additive", "inputs"),
    [
        (lambda x: x[0] * x[1], True, {}),
        (lambda x, gain=2.0, shift=0.0: (gain * x[0] ** 2 + shift,), True, {"shift": 1}),
        (lambda x, v: np.array([x[0] * np.exp(v[0])]), False, {}),
    ],
)
def test_a_compiled_model_is_looped_over_in_compiled_code(h, additive, inputs):
    def mean(function):
        sensor = Sensor(function, 0.1, additive=additive)
        flt = GaussianSumFilter(
            GaussianMixture.gaussian([1, 2], [0.1, 0.1]), Motion.linear(np.eye(2), [0, 0]), sensor
        )
        flt.update(2.0, **inputs)
        return flt.x

    jitted = numba.njit(h)
    assert_allclose(mean(jitted), mean(h))
    assert compiled._kept(jitted, 1 if additive else 2, 0)[0][1].run.signatures


def test_an_error_that_is_spread_over_forty_directions_is_not_split():
    run = Run(lorenz96(steps=12))
    ours, unsplit = run.score(GaussianSum()), run.score(GaussianSum("none"))
    assert ours.evaluations < 30 * unsplit.evaluations
    assert ours.squared_error < 1.05 * unsplit.squared_error


def test_children_in_sixty_dimensions_are_cheap():
    score = Run(small_map()).score(GaussianSum())
    assert score.components > 1
    assert score.evaluations < 50_000


def test_a_wide_split_learns_from_siblings_what_the_whole_stencil_shows(monkeypatch):
    problem, points = load_scenario("orbit"), []
    samples, exact = problem.held_out(0, 0)

    def divergence():
        points.clear()
        pushed = propagate(problem.prior, lambda x: points.append(len(x)) or problem.g(x), 32, True)
        return np.mean(exact - pushed.logpdf(samples)), sum(points)

    lean, few = divergence()
    monkeypatch.setattr("gsf.step.split.probe._STRIDE", 1)
    full, many = divergence()
    assert lean == pytest.approx(full, abs=0.001)
    assert few < many / 2
