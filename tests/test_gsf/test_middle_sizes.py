"""What models of 6 to 20 states cost, counted in the points at which they are called."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.bench.models import runs
from scenarios.bench.models.cases import MODELS, generator, simulate, under
from scenarios.bench.models.summary import error_ratio

GENERAL = {"history": 1e-9}  # A filter with a history takes no stage in a lane.


def counting(function, batches):
    return lambda x, *given, **inputs: batches.append(len(x)) or function(x, *given, **inputs)


def followed(name, condition, count=3):
    """Return our runs, their error over the unsplit filter's, and the points of h in each step."""
    book, ours, unsplit, points = under(MODELS[name](), condition), [], [], []
    for run in range(count):
        data, batches = simulate(book, generator("middle", 0, run)), []
        ours.append(runs.run_filter(book, data))
        unsplit.append(runs.run_filter(book, data, splitter=None))
    flt, sensor = book.filter(), replace(book.model, h=counting(book.h, batches)).sensor()
    for z, inputs in zip(data.zs, book.sensor_inputs, strict=True):
        batches.clear()
        flt.predict(book.dt)
        flt.update(z, sensor, **inputs)
        points.append(sum(batches))
    return ours, error_ratio(ours, unsplit).value, points


@pytest.mark.parametrize("condition", ["usual", "tenth", "wide"])
def test_a_network_is_honest_on_few_points_and_in_no_doubt(condition):
    ours, error, points = followed("tanh-network", condition)
    assert np.median(points) < 1000
    assert not any(run.warned for run in ours)
    assert np.mean([run.anees for run in ours]) < 3
    assert error < 1.2


def test_precise_yields_gain_on_a_few_thousand_points():
    ours, error, points = followed("yield-curve", "hundredth", count=2)
    assert np.median(points) < 4000
    assert max(run.anees for run in ours) < 2
    assert error < 1


def test_a_precise_arm_keeps_the_room_to_stay_honest_along_its_ridge():
    book = under(MODELS["arm-calibration"](), "hundredth")
    for run in range(2):
        data = simulate(book, generator("arm-calibration, hundredth", 2, run))
        assert runs.run_filter(book, data).anees < 3


def test_more_precise_outputs_than_states_are_no_cause_to_search():
    ours, error, points = followed("power-flow", "hundredth", count=1)
    assert max(points) < 1000
    assert ours[0].anees < 1.5
    assert error < 0.9


def test_a_navigator_at_100_hz_pays_little_more_than_sigma_points():
    book, batches = MODELS["inertial"](), []
    prior = GaussianMixture.gaussian(book.mean, np.square(book.sd) / 4, book.state_angles)
    motion = Motion(counting(book.f, batches), np.asarray(book.Q) / 20, vectorized=True)
    sensor, times = Sensor.linear(np.eye(3, 15), np.ones(3)), 0.01 * np.arange(1, 201)
    zs = np.full((200, 3), np.nan)
    zs[49::50] = np.outer(times[49::50], [10, 0, 0])
    track = GaussianSumFilter(prior, motion, sensor).run(zs, times)
    assert batches == 200 * [2 * 15 + 9]
    unsplit = GaussianSumFilter(prior, motion, sensor, splitter=None).run(zs, times)
    assert_allclose(track.covs[-1].diagonal(), unsplit.covs[-1].diagonal(), rtol=0.05)


@pytest.mark.parametrize("name", ["lorenz-96", "spring-chain", "arm-calibration", "credit"])
def test_every_verb_tolerates_the_same(name):
    book = replace(MODELS[name](), steps=15)
    zs = simulate(book, generator("middle", 0, 0)).zs
    general, flt = book.filter(**GENERAL).run(zs, book.times), book.filter()
    for track in flt.run_many([zs, zs[::-1], zs], book.times)[2], book.filter().run(zs, book.times):
        assert_allclose(track.means, general.means, rtol=1e-6, atol=1e-9)
    for z in zs:
        flt.predict(book.dt)
        flt.update(z)
    assert_allclose(flt.x, general.means[-1], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("dim", [6, 12])
@pytest.mark.parametrize(("correlation", "splits"), [(0, True), (0.3, False)])
def test_only_coordinates_that_are_tied_together_ease_the_tolerance(dim, correlation, splits):
    prior = GaussianMixture.gaussian(np.zeros(dim), correlation + (1 - correlation) * np.eye(dim))
    sensor = Sensor(lambda x: x[:, 0] + 0.25 * x[:, 0] ** 2, 1, vectorized=True)
    flt = GaussianSumFilter(prior, Motion.linear(np.eye(dim), np.zeros(dim)), sensor)
    assert bool(flt.update(0.25).splits) == splits  # The bend's variance is 0.125 of the noise's.


@pytest.mark.parametrize("bend", [lambda x: x[:, 3] * x[:, 7], lambda x: x[:, 3] ** 3])
def test_the_few_points_of_a_prediction_see_products_and_cubes(bend):
    def f(x, dt):
        return x + 0.3 * bend(x)[:, None] * np.eye(15)[0]

    prior = GaussianMixture.gaussian(np.zeros(15), np.eye(15))
    assert GaussianSumFilter(prior, Motion(f, np.zeros(15), vectorized=True)).predict(1).splits
