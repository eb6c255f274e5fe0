"""Quaternions (x, y, z, w) in plain NumPy, for one or for many along the first axis."""

import numpy as np

from scenarios.arrays import Array

CONJUGATE = np.array([-1.0, -1.0, -1.0, 1.0])
LEVEL = np.array([0.0, 0.0, 0.0, 1.0])


def _table() -> Array:
    """Return the product as a matrix (16, 4), which acts on the outer product of two."""
    table, (x, y, z, w) = np.zeros((4, 4, 4)), range(4)
    for a, b, c in (x, y, z), (y, z, x), (z, x, y):
        table[a, b, c], table[b, a, c], table[a, a, w] = 1, -1, -1
        table[a, w, a] = table[w, a, a] = 1
    table[w, w, w] = 1
    return table


_PRODUCT = _table().reshape(16, 4)
# The rotation's matrix is quadratic in q too: its column v is q v q*.
_MATRIX = np.einsum("avm,mbr,b->abrv", _table(), _table(), CONJUGATE)[..., :3, :3].reshape(16, 9)


def _outer(p: Array, q: Array) -> Array:
    pairs = p[..., :, None] * q[..., None, :]
    return pairs.reshape(*pairs.shape[:-2], 16)


def product(p: Array, q: Array) -> Array:
    """Return the rotation q, followed by p."""
    return _outer(p, q) @ _PRODUCT


def as_matrix(q: Array) -> Array:
    """Return the matrices (..., 3, 3) from the body's axes to the world's."""
    return (_outer(q, q) @ _MATRIX).reshape(*q.shape[:-1], 3, 3)


def from_vector(vectors: Array) -> Array:
    """Return the quaternions of rotation vectors."""
    halves = np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True) + 1e-300) / 2
    return np.concatenate([vectors * (np.sin(halves) / (2 * halves)), np.cos(halves)], axis=-1)


def rotation_between(start: Array, end: Array) -> Array:
    """Return the shortest rotation vectors, about the world's axes, between attitudes."""
    turn = product(end, start * CONJUGATE)
    sines = np.linalg.norm(turn[..., :3], axis=-1, keepdims=True) + 1e-300
    angles = 2 * np.arctan2(sines, np.abs(turn[..., 3:]))
    return np.asarray(turn[..., :3] * np.copysign(angles / sines, turn[..., 3:]))
