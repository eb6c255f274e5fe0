"""A density at one step, in a form that can be saved as JSON and drawn later."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gsf import GaussianMixture
from scenarios.contenders.interface import Cloud, Estimate, GridDensity
from scenarios.measures.densities import thinned

# "step", and then "points", or "weights", "means", "covs" and "angles".
Snapshot = dict[str, Any]

POINTS = 1000


def snapshot_steps(steps: int) -> list[int]:
    """Choose the steps to picture: the second, one on the way to settling, and the last."""
    return sorted({min(1, steps - 1), min(steps // 2, 30), steps - 1})


def snapshot(
    step: int, estimate: Estimate, density: GaussianMixture | GridDensity, position: Sequence[int]
) -> Snapshot:
    """Record the first two entries of `position`, on which `density` is the marginal."""
    if isinstance(estimate.density, Cloud):
        cloud = Cloud(estimate.density.points[:, list(position[:2])], estimate.density.weights)
        return {"step": step, "points": thinned(cloud, POINTS).tolist()}
    if isinstance(density, GridDensity):
        held = density.masses > 1e-7
        variances = np.full((held.sum(), 1, 1), (density.nodes[1] - density.nodes[0]) ** 2 / 2)
        density = GaussianMixture(density.masses[held], density.nodes[held, None], variances)
    drawn = density.marginal(list(range(len(position[:2]))))
    return {
        "step": step,
        "weights": drawn.weights.tolist(),
        "means": drawn.means.tolist(),
        "covs": drawn.covs.tolist(),
        "angles": list(drawn.angles),
    }
