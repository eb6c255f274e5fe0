"""The direction whose split removes the most curvature.

Narrowing a component by σ along the unit vector v turns each Hessian H into S H S, with
S = I − (1 − σ) v vᵀ. With B = ½ Σ H H, the nonlinearity tr B then falls by
(1 − σ²) [2 vᵀB v − (1 − σ²) ½ Σ (vᵀH v)²]. B's top eigenvector maximises the first term. The second
decides where that is ambiguous: a product x₀x₁ is removed by a split along either axis, but only
halved along a diagonal.
"""

import math

import numpy as np

from gsf.base.arrays import Array, Indices
from gsf.kernels.jit import in_place, kernel
from gsf.kernels.records import Curvature

_NARROWING = 0.75  # 1 − σ² of a typical split
# A measurement narrows the direction that it sees by itself, so near ties go to the other one.
_SEEN_PENALTY = 0.05
# Exact ties go to the earlier axis, and not to rounding error.
_TIE_BREAK = 1e-6
_SCAN = np.arange(12) * math.tau / 12 + 0.1
_SCAN_COS, _SCAN_SIN = np.cos(_SCAN), np.sin(_SCAN)


@in_place
def _diagonalise(matrix: Array, vectors: Array) -> None:
    """Make a symmetric matrix of trace about 1 diagonal; `vectors` gets eigenvectors as rows."""
    dim = len(matrix)
    for i in range(dim):
        for j in range(dim):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(20):
        rotated = False
        for i in range(dim):
            for j in range(i):
                if abs(matrix[i, j]) < 1e-10:
                    continue
                rotated = True
                gap = (matrix[j, j] - matrix[i, i]) / (2 * matrix[i, j])
                tangent = math.copysign(1.0, gap) / (abs(gap) + math.sqrt(gap * gap + 1))
                cos = 1 / math.sqrt(tangent * tangent + 1)
                sin = tangent * cos
                for c in range(dim):
                    p, q = matrix[i, c], matrix[j, c]
                    matrix[i, c], matrix[j, c] = cos * p - sin * q, sin * p + cos * q
                    p, q = vectors[i, c], vectors[j, c]
                    vectors[i, c], vectors[j, c] = cos * p - sin * q, sin * p + cos * q
                for c in range(dim):
                    p, q = matrix[c, i], matrix[c, j]
                    matrix[c, i], matrix[c, j] = cos * p - sin * q, sin * p + cos * q
        if not rotated:
            return


@in_place
def _best_phase(cos1: float, sin1: float, cos2: float, sin2: float) -> float:
    """Maximise cos1 cos φ + sin1 sin φ + cos2 cos 2φ + sin2 sin 2φ: a scan, then Newton steps."""
    best, phase = -np.inf, 0.0
    for s in range(len(_SCAN)):
        c, n = _SCAN_COS[s], _SCAN_SIN[s]
        value = cos1 * c + sin1 * n + cos2 * (c * c - n * n) + sin2 * 2 * c * n
        if value > best + 1e-9:
            best, phase = value, _SCAN[s]
    for _ in range(4):
        c, n = math.cos(phase), math.sin(phase)
        c2, n2 = c * c - n * n, 2 * c * n
        slope = sin1 * c - cos1 * n + 2 * (sin2 * c2 - cos2 * n2)
        bend = cos1 * c + sin1 * n + 4 * (cos2 * c2 + sin2 * n2)
        if bend > 1e-12:
            phase += min(0.3, max(-0.3, slope / bend))
    return phase


@kernel
def best_directions(chosen: Indices, probed: Curvature) -> Array:
    """Return a whitened unit direction (c, d) for each chosen component of a probe."""
    nonlinearity, slopes, hessians, higher_order, _ = probed
    _, width, dim, _ = hessians.shape
    directions = np.ones((len(chosen), dim))
    curvature, vectors = np.empty((dim, dim)), np.empty((dim, dim))
    for slot in range(len(chosen) if dim > 1 else 0):
        k = chosen[slot]
        scale = 1 / nonlinearity[k]
        for i in range(dim):
            for j in range(i + 1):
                total = 0.0
                for a in range(width):
                    for c in range(dim):
                        total += hessians[k, a, i, c] * hessians[k, a, j, c]
                curvature[i, j] = curvature[j, i] = 0.5 * scale * total
            curvature[i, i] += (1 - _NARROWING / 2) * scale * higher_order[k, i]
            curvature[i, i] -= _TIE_BREAK * i / dim
        _diagonalise(curvature, vectors)
        first, second = (0, 1) if curvature[0, 0] > curvature[1, 1] else (1, 0)
        for i in range(2, dim):
            if curvature[i, i] > curvature[first, first]:
                first, second = i, first
            elif curvature[i, i] > curvature[second, second]:
                second = i

        # In the plane of the top two eigenvectors, the gain at angle φ/2 has two harmonics.
        cos1 = curvature[first, first] - curvature[second, second]
        sin1 = cos2 = sin2 = 0.0
        for a in range(width):
            h11 = h12 = h22 = slope1 = slope2 = seen = 0.0
            for i in range(dim):
                slope1 += slopes[k, a, i] * vectors[first, i]
                slope2 += slopes[k, a, i] * vectors[second, i]
                seen += slopes[k, a, i] ** 2
                for j in range(dim):
                    h11 += vectors[first, i] * hessians[k, a, i, j] * vectors[first, j]
                    h12 += vectors[first, i] * hessians[k, a, i, j] * vectors[second, j]
                    h22 += vectors[second, i] * hessians[k, a, i, j] * vectors[second, j]
            level, swing = (h11 + h22) / 2, (h11 - h22) / 2
            weight, penalty = _NARROWING * scale, _SEEN_PENALTY / (1 + seen)
            cos1 -= weight * level * swing + penalty * (slope1**2 - slope2**2) / 2
            sin1 -= weight * level * h12 + penalty * slope1 * slope2
            cos2 -= weight * (swing**2 - h12**2) / 4
            sin2 -= weight * swing * h12 / 2
        angle = _best_phase(cos1, sin1, cos2, sin2) / 2
        cos, sin = math.cos(angle), math.sin(angle)
        lean = 0.0
        for i in range(dim):
            directions[slot, i] = cos * vectors[first, i] + sin * vectors[second, i]
            lean += directions[slot, i] / (i + math.pi)
        # The sign orders the children, and so must not be left to rounding either.
        for i in range(dim):
            directions[slot, i] *= math.copysign(1.0, lean)
    return directions


@kernel
def split_profiles(chosen: Indices, directions: Array, probed: Curvature) -> Array:
    """Return (c, 3): the parts of the nonlinearity that a split scales by 1, σ² and σ⁴."""
    nonlinearity, _, hessians, higher_order, _ = probed
    _, width, dim, _ = hessians.shape
    profiles = np.empty((len(chosen), 3))
    for slot, k in enumerate(chosen):
        along = across = 0.0
        for a in range(width):
            bend = length = 0.0
            for i in range(dim):
                entry = 0.0
                for j in range(dim):
                    entry += hessians[k, a, i, j] * directions[slot, j]
                bend += entry * directions[slot, i]
                length += entry * entry
            along += 0.5 * bend * bend
            across += max(length - bend * bend, 0.0)
        for i in range(dim):
            along += higher_order[k, i] * directions[slot, i] ** 2
        profiles[slot, 0] = max(nonlinearity[k] - along - across, 0.0)
        profiles[slot, 1] = across
        profiles[slot, 2] = along
    return profiles
