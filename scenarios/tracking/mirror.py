"""Sensors in one plane, which cannot tell a target from its mirror image."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gsf import GaussianMixture, Track
from scenarios.arrays import Array
from scenarios.logs import Log
from scenarios.logs.geometry import X_Y_Z
from scenarios.tracking.prior import sensor_places

_VELOCITY = [2, 3, 5]


class Mirror(NamedTuple):
    """A plane through `point` (3,), whose unit `normal` (3,) points to the side that is shown."""

    point: Array
    normal: Array

    def folded(self, mixture: GaussianMixture) -> GaussianMixture:
        """Reflect the components that are on the other side."""
        behind = (mixture.means[:, X_Y_Z] - self.point) @ self.normal < 0
        if not behind.any():
            return mixture
        reflection, origin = np.zeros((6, 6)), np.zeros(6)
        for axes in (X_Y_Z, _VELOCITY):
            reflection[np.ix_(axes, axes)] = np.eye(3) - 2 * np.outer(self.normal, self.normal)
        origin[X_Y_Z] = self.point
        means = np.where(
            behind[:, None], origin + (mixture.means - origin) @ reflection, mixture.means
        )
        covs = np.where(behind[:, None, None], reflection @ mixture.covs @ reflection, mixture.covs)
        return GaussianMixture(mixture.weights, means, covs)

    def folded_track(self, track: Track) -> Track:
        """Do so at every sample of a track that has its mixtures."""
        mixtures = tuple(map(self.folded, track.mixtures or ()))
        means, covs = np.array([m.mean() for m in mixtures]), np.array([m.cov() for m in mixtures])
        return replace(track, means=means, covs=covs, mixtures=mixtures)

    def notice(self) -> str:
        """Say what was chosen, and how to choose otherwise."""
        direction = ", ".join(f"{entry:.2g}" for entry in self.normal.round(2) + 0)
        side = f"on the side towards ({direction})"
        if abs(self.normal[2]) > 0.99:
            side = (
                f"{'above' if self.normal[2] > 0 else 'below'} their height of {self.point[2]:.6g}"
            )
        return (
            "the sensors lie in one plane, so the track's mirror image fits as well; the one shown "
            f"is {side}. For the other, give a point there as --prior X,Y,Z; or give --tag-height"
        )


def find_mirror(log: Log, range_sd: float, hint: Array | None) -> Mirror | None:
    """Return the sensors' plane if they have one, facing `hint` (3,) or else the floor at z = 0."""
    if not log.is_spatial:
        return None
    places = sensor_places(log)
    centre = places.mean(axis=0)
    offsets = places - centre
    # Of the planes that hold a line or a point, the level one is the likely mirror.
    normal = np.linalg.eigh(offsets.T @ offsets - 1e-9 * range_sd**2 * np.diag([0, 0, 1]))[1][:, 0]
    if np.ptp(offsets[:, 2]) < range_sd:
        normal = np.array([0.0, 0.0, 1.0])
    if np.ptp(offsets @ normal) >= range_sd or (log.bearings is not None and abs(normal[2]) < 0.99):
        return None
    floor = np.array([*centre[:2], 0.0]) if abs(normal[2]) > 0.7 else np.zeros(3)
    lean = ((floor if hint is None else hint) - centre) @ normal
    lean = lean if abs(lean) > range_sd or hint is not None else normal[np.abs(normal).argmax()]
    return Mirror(centre, normal * (1 if lean >= 0 else -1))
