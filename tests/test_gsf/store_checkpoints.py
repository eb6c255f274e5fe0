"""Store one of everything that users can pickle, and how each filter goes on from there.

Run it on a release, as ``python store_checkpoints.py FILE``, and commit the file beside it.
Store no ufunc of SciPy: its pickle does not load in other versions of SciPy.
"""

import copy
import pickle
import sys
import warnings
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np
from filterpy.kalman import CubatureKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter
from stonesoup.models.measurement.nonlinear import Cartesian2DToBearing
from stonesoup.models.transition import linear
from stonesoup.types.angle import Bearing
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from store_adapters import adapters, components

import splitting
from gsf import GaussianMixture, GaussianSumFilter, Motion, Probe, Sensor, fit_parameters, propagate
from gsf.stonesoup import GaussianSumPredictor, GaussianSumUpdater
from scenarios import models
from scenarios.contenders import GaussianSum
from scenarios.measures import Run
from scenarios.problems import load_scenario


def adapted(peer):
    peer.x, peer.P, peer.Q, peer.R = np.array([3.0, 4.0]), np.eye(2), 0.1 * np.eye(2), np.eye(2)
    return GaussianSumFilter.from_filterpy(peer, gate=0.9999)


def filters():
    """Return each filter in mid-run, with measurements to go on with."""
    prior = GaussianMixture.gaussian([30, 40, 1, 0], np.diag([9, 9, 1, 1]))
    radar = Sensor(models.range_bearing_from, np.diag([0.01, 1e-3]), [1], vectorized=True)
    tracker = GaussianSumFilter(prior, models.constant_velocity(0.1), radar, time=2.0)
    tracker.run([[50.5, 0.91]], [3.0])

    glint = GaussianMixture([0.9, 0.1], [0, 0.2], [0.04, 1])
    inside = GaussianSumFilter(
        GaussianMixture([1, 2], [1, 2], [0.2, 0.1]),
        Motion.linear(1, partial(np.multiply, 0.1)),
        Sensor(np.add, glint, additive=False),
        splitting.DeMarsSplitter(3),
        criterion="variance",
    )
    inside.update(1.7)

    points = MerweScaledSigmaPoints(2, 1, 2, 0)
    unscented = adapted(
        UnscentedKalmanFilter(2, 2, 1.0, np.square, np.multiply, points, np.linalg.cholesky)
    )
    unscented.predict()
    unscented.update([9.5, 15])
    unscented.Q *= 2

    cubature = adapted(CubatureKalmanFilter(2, 2, 1.0, np.square, np.multiply))
    cubature.predict(fx_args=())
    return {
        "tracker": (tracker, [[51.2, 0.9], [51.8, 0.88]]),
        "noise inside": (inside, [1.8, 1.6]),
        "filterpy UKF": (unscented, [[9, 16], [10, 15]]),
        "filterpy CKF": (cubature, [[9, 16], [10, 15]]),
        **structured_filters(prior, radar),
        **stepped_filters(prior, radar),
    }


def structured_filters(prior, radar):
    cruise, walk = models.constant_velocity(0.01), Motion.linear(1, 0.01)
    either = Motion.switching(
        [cruise, models.constant_velocity(10)], [[0.95, 0.05], [0.2, 0.8]], start=[0.9, 0.1]
    )
    beacons = Sensor.one_of([Sensor.linear(1, 0.04), Sensor.linear(-2, 0.09)], weights=[2, 1])
    line = GaussianMixture.gaussian(0.5, 1)
    view = partial(np.interp, xp=[-2, 2], fp=[0.1, 0.9])
    scans = [[[50.5, 0.91], [47, 0.97]], [[51.2, 0.9], [70, 0.2]], [[51.8, 0.88]]]
    quartic, wells = Sensor.likelihood(np.polyval), [-1, 0, 4, 0, -4]  # z holds coefficients
    turning = [[50.5, 0.91], [51.2, 0.9], [54, 0.93], [57, 0.96], [60, 0.99]]
    # Each filter takes in all of its measurements but the last two before it is stored.
    plans = {
        "switching": (GaussianSumFilter(prior, either, radar), turning),
        "one of": (GaussianSumFilter(line, walk, beacons), [1.0, 1.1, 0.9]),
        "clutter": (GaussianSumFilter(prior, cruise, radar.in_clutter(0.05, 0.9)), scans),
        "field of view": (
            GaussianSumFilter(line, walk, Sensor.linear(1, 0.25).in_clutter(0.1, view)),
            [[], [[0.2], [3.0]], [[0.1]]],
        ),
        "bounds": (
            GaussianSumFilter(line, walk, Sensor.linear(1, 0.25), bounds=(0, np.inf)),
            [0.1, -0.4, -0.5],
        ),
        "unsplit": (GaussianSumFilter(prior, cruise, radar, splitter=None), turning[:3]),
        "one Gaussian": (
            GaussianSumFilter(line, walk, Sensor(np.add, 1, additive=False)),
            [0.4, 0.6, 0.5],
        ),
        "idle": (
            GaussianSumFilter(GaussianMixture.gaussian(9, 0.01), walk, Sensor(np.sqrt, 0.01)),
            [3.0, 3.1, 2.9, 3.0, 3.05, 3.1],
        ),
        "likelihood": (GaussianSumFilter(line, walk, quartic), 4 * [wells]),
        "one of likelihoods": (
            GaussianSumFilter(line, walk, Sensor.one_of([quartic, Sensor.likelihood(np.dot)])),
            [[0.3], [0.1], [-0.2]],
        ),
        "in doubt": (
            GaussianSumFilter(line, walk, Sensor.linear(1, 0.01)),
            [0, 9, -9, 9, -9, 9, -9, 9, -9, 9, -9],
        ),
    }
    for flt, zs in plans.values():
        flt.run(zs[:-2])
    return {name: (flt, zs[-2:]) for name, (flt, zs) in plans.items()}


def stepped_filters(prior, radar):
    """Return filters of one Gaussian after a row of routine steps, each taken by a call."""
    linear = Sensor.linear(np.eye(2, 4), [4, 4])
    plans = {
        "routine, linear": (linear, [[30.0 + k, 40.0] for k in range(1, 9)]),
        "routine, probed": (
            Sensor(radar.h, [4, 0.01], [1], vectorized=True),
            [[np.hypot(30 + k, 40), np.arctan2(40, 30 + k)] for k in range(1, 9)],
        ),
    }
    stepped = {}
    for name, (sensor, zs) in plans.items():
        flt = GaussianSumFilter(prior, models.constant_velocity(0.01), sensor)
        for z in zs[:-2]:
            flt.predict()
            flt.update(np.array(z))
        stepped[name] = flt, zs[-2:]
    return stepped


def with_history():
    """Return a filter that keeps steps of each kind, a late sample, and the estimate after it."""
    prior = GaussianMixture.gaussian([30, 40, 1, 0], np.diag([9, 9, 1, 1]))
    ranger = Sensor(models.range_from, 0.25, vectorized=True)
    flt = GaussianSumFilter(prior, models.constant_velocity(0.1), ranger, history=10.0)
    flt.observe(1.0, 50.5)
    flt.predict(1.0)
    flt.update(51.4, R=0.09)
    flt.observe(3.0, 33.0, Sensor.linear([1, 0, 0, 0], 1.0))
    flt.observe(4.0, 42.0, sensor_inputs={"position": (10.0, 5.0)})
    late, after = (1.5, 39.0, Sensor.linear([0, 1, 0, 0], 0.25)), copy.deepcopy(flt)
    after.observe(*late)
    return {"filter": flt, "late": late, "mean": np.array(after.x), "cov": np.array(after.P)}


def in_stone_soup():
    """Return the pair, a state of each kind, a further detection and the mean after it."""
    cruise = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(0.01)] * 2)
    predictor = GaussianSumPredictor(cruise, max_components=16)
    updater = GaussianSumUpdater(Cartesian2DToBearing(4, (0, 2), np.array([[1e-3]])))
    start = datetime(2024, 1, 1)
    states = [GaussianState([1000, 0, 1000, 0], np.diag([300, 5, 300, 5]) ** 2, start)]
    for seconds, bearing in (10, 0.6), (20, 0.62):
        detection = Detection([Bearing(bearing)], start + timedelta(seconds=seconds))
        prediction = predictor.predict(states[-1], detection.timestamp)
        states.append(updater.update(SingleHypothesis(prediction, detection)))
    return {
        "predictor": predictor,
        "updater": updater,
        "state": states[1],
        "detection": detection,
        "mean": np.array(states[2].mean, dtype=float),
    }


def level(r):
    prior = GaussianMixture.gaussian(0, 0)
    return GaussianSumFilter(prior, Motion.linear(1, 0), Sensor.linear(1, r))


def structured_results():
    prior, sensor = GaussianMixture.gaussian(0, 1), Sensor.linear(1, 1)
    still = Motion.linear(1, 0)
    either = Motion.switching([still, Motion.linear(1, 2)], np.eye(2))
    signs = Sensor.one_of([sensor, Sensor.linear(-1, 1)], weights=[3, 1])
    lost = GaussianSumFilter(prior, still, sensor)
    return {
        "switching track": GaussianSumFilter(prior, either, sensor).run([0.0]),
        "smoothed track": GaussianSumFilter(prior, still, sensor).smooth([1.0, 2.0]),
        "doubtful track": lost.run([0, 30, -30, 30, -30, 30, -30, 30]),
        "doubtful prediction": lost.predict(),
        "update with origins": GaussianSumFilter(prior, still, signs).update(1.0),
        "fit": fit_parameters(level, {"r": 1.0}, [2.0, -2.0] * 25),
    }


def of_many_steps():
    """Return forecasts, the tracks of many series, and mixtures of several components."""
    prior, square = GaussianMixture.gaussian(0.5, 1), Sensor(np.square, 0.1)
    flt = GaussianSumFilter(prior, Motion.linear(1, 0.01), square)
    series = [[1.0, 1.2, np.nan], [0.9, 1.1]]
    line = GaussianSumFilter(prior, Motion.linear(1, 0.5), Sensor.linear(1, 1))
    either = Motion.switching([Motion.linear(1, 0), Motion.linear(1, 2)], [[0.9, 0.1], [0.2, 0.8]])
    tracks = {
        "forecast": GaussianSumFilter(prior, Motion(np.hypot, 0.01)).forecast([1, 2]),
        "switching forecast": GaussianSumFilter(prior, either).forecast([1, 2]),
        "many": flt.run_many(series)[0],
        "many smoothed": flt.smooth_many(series)[1],
        "many linear": line.run_many(series)[0],
        "many linear smoothed": line.smooth_many(series)[1],
        "lagged": copy.deepcopy(flt).smooth(series[0], lag=1),
    }
    mixtures = {"of z": square.predict(prior), "propagated": propagate(prior, np.exp)}
    return {
        "tracks": {
            name: {"track": track, "components": [components(each) for each in track.mixtures]}
            for name, track in tracks.items()
        },
        "mixtures": {
            name: {"mixture": mixture, "components": components(mixture)}
            for name, mixture in mixtures.items()
        },
        "fit of series": fit_parameters(level, {"r": 1.0}, series=[[2.0, -2.0] * 5] * 5),
    }


def results():
    prior = GaussianMixture.gaussian(0, 1)
    flt = GaussianSumFilter(prior, Motion.linear(1, 1), Sensor.linear(1, 2), gate=0.999)
    ones = np.ones((1, 1, 1))
    return {
        "prediction": flt.predict(),
        "update": flt.update(2),
        "track": flt.run([1, None, 99]),
        "lean track": flt.run([1], keep_mixtures=False),
        "mode": prior.modes()[0],
        "probe": Probe(ones[0], ones, ones, ones[None], ones[0, 0]),
        "split": splitting.L2Splitter(7, 0.4).split(),
        "score": Run(load_scenario("growth")).score(GaussianSum(), snapshots=True),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Some of the filters are meant to be in doubt.
    runs = {}
    for name, (flt, zs) in filters().items():
        track = copy.deepcopy(flt).run(zs)
        runs[name] = {"filter": flt, "zs": zs, "x": np.array(flt.x), "P": np.array(flt.P)}
        runs[name]["components"] = components(flt.mixture)
        runs[name].update(means=np.array(track.means), covs=np.array(track.covs))
    switching = runs["switching"]
    switching["motion_probabilities"] = np.array(switching["filter"].motion_probabilities)
    others = {"history": with_history(), "Stone Soup": pickle.dumps(in_stone_soup(), protocol=4)}
    everything = {"runs": runs, "adapters": adapters(), **others}
    everything |= results() | structured_results() | of_many_steps()
    Path(sys.argv[1]).write_bytes(pickle.dumps(everything, protocol=4))
