"""One close approach of two objects, as a function of one Gaussian."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from scipy.special import ndtr

from gsf import GaussianMixture
from scenarios.arrays import Array
from scenarios.orbits import MU, dot, element_slopes, elements_of, own_axes, states_of, unit

# Two objects part by at most their relative speed over the mean motion. That must be this many sds
# of their errors; and the speed this share of the orbital one, or they meet again each half orbit.
_LEAST_SDS, _LEAST_SPEED = 3.0, 0.0025
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


class SlowEncounter(ValueError):
    """The objects stay close for so long that one closest approach does not describe them."""


class Encounter:
    """Two objects at their predicted closest approach, as a conjunction message gives them.

    Their errors are taken as independent, and as Gaussian in equinoctial elements. Each pair of
    possible orbits has a closest approach of its own, and collides if it misses by under `radius`.

    Parameters
    ----------
    states : (2, 6) array_like
        Positions and velocities in an inertial frame, in m and m/s.
    covs : (2, 6, 6) array_like
        Their covariances, in the same frame.
    radius : float
        The sum of the two hard-body radii, in m.

    Attributes
    ----------
    prior : GaussianMixture
        Of the six elements of each object.

    Raises
    ------
    ValueError
        If the encounter is slow: the objects do not part by three sds of their errors within an
        orbit, or pass at under 0.25 % of their speed, which in a low orbit is 19 m/s.
    """

    def __init__(self, states: ArrayLike, covs: ArrayLike, radius: float) -> None:
        self.states, self.covs = np.array(states, dtype=float), np.array(covs, dtype=float)
        self.radius = float(radius)
        _check(self.states, self.covs, self.radius)
        self.axes = [own_axes(state) for state in self.states]
        means, blocks = [], []
        for state, cov, axes in zip(self.states, self.covs, self.axes, strict=True):
            slopes = element_slopes(state, axes)
            means.append(elements_of(state[None], axes)[0])
            blocks.append(_mended(slopes @ cov @ slopes.T))
        self.prior = GaussianMixture.gaussian(np.concatenate(means), block_diag(*blocks))
        self._refuse_if_slow()

    def closest(self, elements: Array) -> tuple[Array, Array]:
        """Return both objects' states (n, 6) at the closest approach of each pair (n, 12)."""
        time = np.zeros(len(elements))
        for _ in range(20):
            one, other = (
                states_of(own, axes, time)
                for own, axes in zip(np.hsplit(elements, 2), self.axes, strict=True)
            )
            apart, passing = np.hsplit(other - one, 2)
            step = dot(apart, passing) / dot(passing, passing)
            if not np.abs(step).max() > 1e-6:
                break
            time = time - step
        return one, other

    def miss(self, elements: Array) -> Array:
        """Return by how much (n, 2) each pair (n, 12) misses: sideways, and about upwards."""
        one, other = self.closest(elements)
        apart, passing = np.hsplit(other - one, 2)
        return np.asarray(np.einsum("nai,ni->na", self._across(passing), apart))

    def straight_miss(self) -> GaussianMixture:
        """Return the miss as the usual 2-D formula has it (Foster and Estes 1992).

        Both objects fly straight, at known velocities, and their positions are Gaussian.
        """
        one, other = self.states
        across, cov = self._across((other - one)[None, 3:])[0], self.covs.sum(axis=0)[:3, :3]
        return GaussianMixture.gaussian(
            across @ (other - one)[:3], _mended(across @ cov @ across.T)
        )

    def probability(self, miss: GaussianMixture) -> float:
        """Return the mass that a density of the miss has on the hard-body disc."""
        variances, axes = np.linalg.eigh(miss.covs)
        sds = np.sqrt(np.maximum(variances, (1e-9 * self.radius) ** 2)).T[..., None]
        (thin, wide), (side, centre) = sds, np.abs(miss.means[:, None] @ axes).T
        side, centre = side.reshape(-1, 1), centre.reshape(-1, 1)
        # By quadrature along each component's long axis, and exactly on each chord across it.
        low, high = (
            np.arcsin(np.clip((centre + n * wide) / self.radius, -1, 1)) for n in (-12, 12)
        )
        angles = (low + high + (high - low) * _NODES) / 2
        along, chord = self.radius * np.sin(angles), self.radius * np.cos(angles)
        heights = np.exp(-0.5 * ((along - centre) / wide) ** 2) / (np.sqrt(2 * np.pi) * wide)
        shares = ndtr((chord - side) / thin) - ndtr((-chord - side) / thin)
        return float(miss.weights @ (heights * shares * chord * (high - low) / 2) @ _WEIGHTS)

    def _across(self, passing: Array) -> Array:
        """Return two directions (n, 2, 3) at right angles to relative velocities (n, 3)."""
        one, other = self.states
        upwards = np.cross(np.cross(other[3:] - one[3:], one[:3]), other[3:] - one[3:])
        sideways = unit(np.cross(passing, upwards))
        return np.stack([sideways, np.cross(sideways, unit(passing))], axis=1)

    def _refuse_if_slow(self) -> None:
        speed = np.linalg.norm(self.states[1, 3:] - self.states[0, 3:])
        sd = np.sqrt(np.linalg.eigvalsh(self.covs.sum(axis=0)[:3, :3])[-1])
        least = max(
            (_LEAST_SDS * sd + self.radius) * self.prior.means[0, ::6].max(),
            _LEAST_SPEED * np.linalg.norm(self.states[0, 3:]),
        )
        if speed < least:
            raise SlowEncounter(
                f"this is a slow encounter, at {speed:.3g} m/s where {least:.3g} are needed: the "
                "objects stay close for a whole orbit, and one closest approach does not describe "
                "that. Sample both orbits over the whole time instead"
            )


def _mended(cov: Array) -> Array:
    """Remove the slightly negative variances that a message's few digits leave."""
    sds = np.sqrt(np.maximum(cov.diagonal(), 1e-200))
    values, vectors = np.linalg.eigh(cov / np.outer(sds, sds))
    root = sds[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return np.asarray(root @ root.T)


def _check(states: Array, covs: Array, radius: float) -> None:
    if states.shape != (2, 6) or covs.shape != (2, 6, 6):
        raise ValueError(
            f"states and covs must have shapes (2, 6) and (2, 6, 6), not {states.shape} and "
            f"{covs.shape}"
        )
    if not (np.isfinite(states).all() and np.isfinite(covs).all() and 0 < radius < np.inf):
        raise ValueError("states and covs must be finite, and radius above 0")
    distances, speeds = np.linalg.norm(states.reshape(2, 2, 3), axis=2).T
    if distances.min() < 6.3e6 or (speeds**2 * distances >= 2 * MU).any():
        raise ValueError("both states must be on closed orbits above the Earth, in m and m/s")
    for cov in covs:
        sds = np.sqrt(np.maximum(np.abs(cov.diagonal()), 1e-200))
        scaled = cov / np.outer(sds, sds)
        if np.abs(scaled - scaled.T).max() > 1e-3 or np.linalg.eigvalsh(scaled)[0] < -1e-3:
            raise ValueError("each of covs must be symmetric, with no negative variance")
