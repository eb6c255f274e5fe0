"""The direction of a split, by a built-in criterion or the user's own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gsf import kernels
from gsf.base import checks
from gsf.base.arrays import Array, Indices
from gsf.criteria import Criterion, Probe
from gsf.step.model.binding import StepModel
from gsf.step.split.probe import Linearised, hessians_of

_BEST = np.empty((0, 0))


def aim(criterion: Criterion, probed: Array, model: StepModel, chosen: Indices) -> Array:
    """Return a whitened unit direction (c, d) for each chosen row, followed by its profile (c, 3).

    A profile holds the parts of the nonlinearity that a split to width σ scales by 1, σ² and σ⁴.
    """
    if criterion == "curvature":
        return kernels.aim(probed, chosen, model.plan, _BEST)
    probe = as_probe(Linearised(probed[chosen], model))
    directions = _ask(criterion, probe) if callable(criterion) else _RIVALS[criterion](probe)
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    directions = np.ascontiguousarray(directions / np.where(lengths > 0, lengths, 1.0))
    aims = kernels.aim(probed, chosen, model.plan, directions)
    # Another criterion is taken at its word, even where the curvature promises little.
    aims[:, -3:] += np.outer(np.maximum(aims[:, -3] - 0.5 * probe.nonlinearity, 0.0), [-1, 0, 1])
    aims[~directions.any(axis=1)] = 0.0
    return aims


def as_probe(linear: Linearised) -> Probe:
    """Return what a criterion is told."""
    stack, units, size = linear.stack, linear.units, linear.model.size
    # An output with no spread at all has a zero row and column, and stays zero.
    units = units + np.eye(units.shape[1]) * (np.diagonal(units, axis1=1, axis2=2) == 0)[:, None]
    hessians = hessians_of(np.linalg.solve(units, linear.terms), size)
    slopes = np.linalg.solve(units, linear.slopes)
    return Probe(
        stack.means.copy(), stack.factors.copy(), slopes, hessians, linear.nonlinearities.copy()
    )


def _top_input(matrices: Array) -> Array:
    """Return the unit vector that each matrix lengthens most."""
    return np.linalg.eigh(matrices.transpose(0, 2, 1) @ matrices)[1][:, :, -1]


def _deviation(probe: Probe) -> Array:
    """Take the principal axis of the sigma points, each pair weighted by its second difference.

    After Faubel and Klakow (2010) and Leutnant, Krueger and Haeb-Umbach (2011). Like theirs, it
    sees nothing of a product of two coordinates, and then falls back on the longest axis.
    """
    bends = np.sum(np.diagonal(probe.hessians, axis1=2, axis2=3) ** 2, axis=1)
    bends += 1e-12 * probe.nonlinearity[:, None]
    return np.sqrt(bends) * _top_input(probe.factors * np.sqrt(bends)[:, None, :])


_RIVALS: dict[str, Callable[[Probe], Array]] = {
    "variance": lambda probe: _top_input(probe.factors),
    "deviation": _deviation,
    "stretching": lambda probe: _top_input(probe.slopes),
}


def _ask(criterion: Callable[[Probe], ArrayLike], probe: Probe) -> Array:
    """Whiten a user's directions, dropping any part in which the component has no variance."""
    scales = np.linalg.norm(probe.factors, axis=2)
    scales = np.where(scales > 0, scales, 1.0)
    inverses = np.linalg.pinv(probe.factors / scales[:, :, None], 1e-12)
    directions = checks.as_finite(criterion(probe), "what criterion returns")
    if directions.shape != scales.shape:
        raise ValueError(
            f"criterion returned shape {directions.shape}; expected {scales.shape}, "
            "one direction in the state's coordinates for each component"
        )
    return np.einsum("kij,kj->ki", inverses, directions / scales)
