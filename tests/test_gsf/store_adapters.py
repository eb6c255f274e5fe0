"""Store filterpy adapters that hold several components, with and without pending edits.

It runs on every release, as ``python store_adapters.py FILE``.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from filterpy.kalman import CubatureKalmanFilter, MerweScaledSigmaPoints, UnscentedKalmanFilter

from gsf import GaussianSumFilter


def components(mixture):
    return {name: np.array(getattr(mixture, name)) for name in ("weights", "means", "covs")}


def split(peer, **options):
    peer.x, peer.P = np.array([0.5, 3.0]), np.array([[1.0, 0.1], [0.1, 0.2]])
    peer.Q, peer.R = 0.01 * np.eye(2), 0.1 * np.eye(2)
    flt = GaussianSumFilter.from_filterpy(peer, **options)
    flt.predict()
    flt.update(np.array([1.1, 9.3]))
    return flt


def unscented(**options):
    points = MerweScaledSigmaPoints(2, 1, 2, 0)
    return split(
        UnscentedKalmanFilter(2, 2, 1.0, np.square, np.multiply, points, np.linalg.cholesky),
        **options,
    )


def of_each_kind():
    kinds = {name: unscented() for name in ("updated", "predicted", "new x", "new P")}
    kinds["angle"] = unscented(state_angles=[1])
    kinds["cubature"] = split(CubatureKalmanFilter(2, 2, 1.0, np.square, np.multiply))
    kinds["predicted"].predict()
    kinds["new x"].x[0] += 0.25
    kinds["new P"].P *= 2
    return kinds


def adapters():
    """Return each adapter, with the components that it would go on from."""
    twins = of_each_kind()  # Reading the mixture would take in an edit.
    return {
        name: {"filter": flt, "components": components(twins[name].mixture)}
        for name, flt in of_each_kind().items()
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(adapters(), protocol=4))
