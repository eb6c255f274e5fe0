"""Seeded random updates in one and two dimensions: kinds of h, prior widths and distances."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gsf import GaussianMixture
from scenarios.arrays import Array, wrapped

_BEACONS = np.array([[0.0, 0.0], [10.0, 0.0], [2.0, 9.0], [-6.0, 5.0]])


class Kind(NamedTuple):
    """A sensor, with the ranges from which its problems are drawn."""

    h: Callable[[Array], Array]
    truth: tuple[float, float]  # of each coordinate
    sd: tuple[float, float]  # of the noise
    # How many times too wide the prior may be. It is small where the posterior would then be a
    # long thin curve or a row of many peaks, which no 32 Gaussians can follow to 0.05 nats.
    vaguest: float = 1e6
    dim: int = 1
    angles: tuple[int, ...] = ()


def _ranges(x: Array, count: int) -> Array:
    return np.linalg.norm(x[:, None] - _BEACONS[:count], axis=2)


def _bearing(x: Array) -> Array:
    return np.arctan2(x[:, 1:], x[:, :1])


def _radar(x: Array) -> Array:
    return np.hstack([_ranges(x, 1) / 5, _bearing(x)])


def _table(x: Array) -> Array:
    return np.interp(x, [-4, -1, 0, 2, 5], [-3, 0, 0.2, 1, 6]) + 0.1 * x


KINDS = {
    "square": Kind(np.square, (-6, 6), (0.05, 1)),
    "cube": Kind(lambda x: x**3, (-8, 8), (0.05, 1)),
    "cubic with three roots": Kind(lambda x: x**3 - 9 * x, (-4, 4), (0.1, 2)),
    "exponential": Kind(np.exp, (0, 6), (0.05, 1)),
    "logarithm": Kind(lambda x: np.log1p(x**2), (-8, 8), (0.01, 0.3)),
    "saturation": Kind(np.tanh, (-2, 2), (0.005, 0.1)),
    "absolute value": Kind(np.abs, (-5, 5), (0.02, 0.5)),
    "dead zone": Kind(lambda x: np.maximum(x - 1, 0), (0, 4), (0.01, 0.3)),
    "look-up table": Kind(_table, (-6, 6), (0.01, 0.3)),
    "peak": Kind(lambda x: 1 / (1 + x**2), (-3, 3), (0.003, 0.03)),
    "sine": Kind(np.sin, (-3, 3), (0.02, 0.3), vaguest=3),
    "one range": Kind(lambda x: _ranges(x, 1), (-6, 6), (0.2, 1), dim=2),
    "two ranges": Kind(lambda x: _ranges(x, 2), (-8, 8), (0.03, 0.5), dim=2),
    "three ranges": Kind(lambda x: _ranges(x, 3), (-12, 12), (0.01, 0.5), dim=2),
    "range differences": Kind(lambda x: np.diff(_ranges(x, 4)), (0, 6), (0.02, 0.2), dim=2),
    "signal strengths": Kind(lambda x: np.log1p(_ranges(x, 3)), (-8, 8), (0.01, 0.1), dim=2),
    "radar": Kind(_radar, (-30, 30), (0.005, 0.2), dim=2, angles=(1,)),
    "bearing": Kind(_bearing, (-10, 10), (0.02, 0.2), dim=2, angles=(0,)),
    "squares": Kind(np.square, (-3, 3), (0.1, 1), dim=2),
    "product": Kind(lambda x: x[:, :1] * x[:, 1:], (-3, 3), (0.3, 1), vaguest=1, dim=2),
    "parabola": Kind(lambda x: x[:, 1:] - x[:, :1] ** 2 / 4, (-3, 3), (0.2, 1), vaguest=1, dim=2),
}


class Problem(NamedTuple):
    """One update."""

    name: str
    case: str  # "ordinary", "vague prior" or "surprise"
    prior: GaussianMixture
    noise: GaussianMixture
    z: Array

    @property
    def kind(self) -> Kind:
        """The sensor."""
        return KINDS[self.name]


def draw(seed: int, number: int) -> Problem:
    """Return one problem. A quarter have a mixture prior, and a quarter noise with outliers."""
    rng = np.random.default_rng([seed, number])
    name = list(KINDS)[number % len(KINDS)]
    kind, case = KINDS[name], str(rng.choice(["ordinary", "vague prior", "surprise"]))
    truth = rng.uniform(*kind.truth, kind.dim)

    root = _root(rng, kind.dim)
    offset = rng.standard_normal(kind.dim)
    if case == "surprise":
        offset *= rng.uniform(3, 20) / np.linalg.norm(offset)
    elif case == "vague prior":
        # The mean is still a fair guess, or else as far off as the width claims.
        factor = _log_uniform(rng, min(10, kind.vaguest), kind.vaguest)
        root, offset = factor * root, offset if rng.random() < 0.3 else offset / factor
    means, covs = [truth + root @ offset], [root @ root.T]
    for _ in range(rng.integers(1, 4) if rng.random() < 0.25 else 0):
        means.append(means[0] + 2 * root @ rng.standard_normal(kind.dim))
        covs.append(covs[0] * _log_uniform(rng, 0.2, 2))
    prior = GaussianMixture(rng.uniform(0.2, 1, len(means)), means, covs)

    clean = kind.h(truth[None])[0]
    cov = np.diag([_log_uniform(rng, *kind.sd) ** 2 for _ in clean])
    noise = GaussianMixture.gaussian(0 * clean, cov)
    if rng.random() < 0.25:
        noise = GaussianMixture([0.9, 0.1], [0 * clean, np.sqrt(np.diag(cov))], [cov, 16 * cov])
    z = wrapped(clean + noise.sample(1, rng)[0], kind.angles)
    return Problem(name, case, prior, noise, z)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _root(rng: np.random.Generator, dim: int) -> Array:
    axes = np.linalg.qr(rng.standard_normal((dim, dim)))[0]
    return axes * [_log_uniform(rng, 0.3, 3) for _ in range(dim)]
