"""An empty scan through a sharp-edged field of view, against a grid and beside pyest."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.path import Path

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.arrays import Array
from scenarios.bench.speed import as_pyest
from scenarios.bench.timing import Row, has

_COV = np.array([[1, 0.3], [0.3, 1.5]])
_TURNS = np.linspace(0, 2 * np.pi, 100, endpoint=False)
# Each view's dimension and corners. pyest works in the plane, so it gets an interval as a strip.
_VIEWS = {
    "interval": (1, np.array([[-0.5, -99], [1.1, -99], [1.1, 99], [-0.5, 99]])),
    "box": (2, np.array([[-0.5, -1], [1.5, -1], [1.5, 1], [-0.5, 1]])),
    "wedge": (2, np.array([[-2.0, 0], [98, -40], [98, 40]])),
    "disc": (2, np.column_stack([0.5 + 1.2 * np.cos(_TURNS), 1.2 * np.sin(_TURNS)])),
}
_DETECTION = 0.95
_PYEST_SETTINGS = list(itertools.product((3, 5), (1e-3, 1e-4), (1e-2, 3e-3, 1e-3)))
_COUNT = 32


def _chance(x: Array, corners: Array) -> Array:
    return _DETECTION * Path(corners).contains_points(np.pad(x, ((0, 0), (0, 2 - x.shape[1]))))


def view(quick: bool) -> Iterator[Row]:
    """Yield the KL from the exact posterior; pyest's is the best of its settings."""
    for name, (dim, corners) in list(_VIEWS.items())[: 1 if quick else None]:
        prior = GaussianMixture.gaussian(np.zeros(dim), _COV[:dim, :dim])
        sensor = Sensor.linear(np.eye(dim), np.ones(dim)).in_clutter(0.1, _chance)
        still = Motion.linear(np.eye(dim), np.zeros(dim))
        flt = GaussianSumFilter(prior, still, sensor, max_components=_COUNT)
        flt.update([], corners=corners)

        axis = np.linspace(-6, 6, 12_000 if dim == 1 else 500)
        nodes = np.stack(np.meshgrid(*[axis] * dim), axis=-1).reshape(-1, dim)
        exact = prior.pdf(nodes) * (1 - _chance(nodes, corners))
        masses = exact / exact.sum()
        negentropy = masses @ np.log(masses / (axis[1] - axis[0]) ** dim)
        ours = negentropy - masses @ flt.mixture.logpdf(nodes)
        result = f"{ours:.2g} with {len(flt.mixture)} components"
        if has("pyest") and not quick:
            rivals = (_by_pyest(corners, dim, *setting) for setting in _PYEST_SETTINGS)
            theirs = min(negentropy - masses @ rival.logpdf(nodes) for rival in rivals)
            result += f"; pyest {theirs:.2g} with {_COUNT}"
        yield Row(f"{dim}-D {name}: KL", result, "≤ 0.03", ours <= 0.03)


def _by_pyest(corners: Array, dim: int, children: int, lam: float, least: float) -> Any:
    """Split along the edge, weigh each component at its mean, and merge down to the count."""
    from pyest.gm import GaussSplitOptions, split_for_fov
    from pyest.sensors import PolygonalFieldOfView

    prior = GaussianMixture.gaussian(np.zeros(2), _COV if dim == 2 else np.diag([_COV[0, 0], 1]))
    options = GaussSplitOptions(L=children, lam=lam, min_weight=least)
    split = split_for_fov(as_pyest(prior), [PolygonalFieldOfView(corners)], options)
    weighed = GaussianMixture(split.w * (1 - _chance(split.m, corners)), split.m, split.P)
    return weighed.marginal(range(dim)).reduce(_COUNT)
