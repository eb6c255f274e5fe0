"""Store one of everything that users can pickle, and how each filter goes on from there.

Run it on a release, as ``python store_checkpoints.py FILE``, and commit the file beside it.
"""

import copy
import pickle
import sys
from functools import partial
from pathlib import Path

import numpy as np
from filterpy.kalman import CubatureKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

import splitting
from gsf import GaussianMixture, GaussianSumFilter, Motion, Probe, Sensor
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
    unscented = adapted(UnscentedKalmanFilter(2, 2, 1.0, np.square, np.multiply, points))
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
    runs = {
        name: {"filter": flt, "zs": zs, "means": np.array(copy.deepcopy(flt).run(zs).means)}
        for name, (flt, zs) in filters().items()
    }
    Path(sys.argv[1]).write_bytes(pickle.dumps({"runs": runs, **results()}, protocol=4))
