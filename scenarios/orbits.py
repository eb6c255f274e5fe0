"""Two-body orbits about the Earth, in equinoctial elements. Metres, seconds and radians.

The elements are those of Broucke and Cefola (1972): the mean motion, the eccentricity vector's two
parts, two that tilt the plane, and the mean longitude. An error along the track is then an error of
one element, and stays Gaussian where that of the position has long been bent.
"""

import numpy as np

from scenarios.arrays import Array, wrapped

MU = 3.986004418e14
_NUDGES = np.array([1.0, 1.0, 1.0, 1e-3, 1e-3, 1e-3])


def dot(one: Array, other: Array) -> Array:
    """Return the products (n,) of vectors (n, 3)."""
    return np.asarray(np.einsum("...i,...i->...", one, other))


def unit(vectors: Array) -> Array:
    """Return the directions of vectors (n, 3)."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def own_axes(state: Array) -> Array:
    """Return the radial, transverse and normal directions of a state (6,), as rows.

    In these axes an orbit is equatorial, so its elements are regular at any inclination.
    """
    radial, normal = unit(state[:3]), unit(np.cross(state[:3], state[3:]))
    return np.array([radial, np.cross(normal, radial), normal])


def elements_of(states: Array, axes: Array) -> Array:
    """Return the elements (n, 6), in `axes`, of positions and velocities (n, 6)."""
    position, velocity = states[:, :3] @ axes.T, states[:, 3:] @ axes.T
    momentum = np.cross(position, velocity)
    normal = unit(momentum)
    p, q = normal[:, 0] / (1 + normal[:, 2]), -normal[:, 1] / (1 + normal[:, 2])
    first, second = _plane(p, q)
    axis = 1 / (2 / np.linalg.norm(position, axis=1) - dot(velocity, velocity) / MU)
    to_perigee = np.cross(velocity, momentum) / MU - unit(position)
    k, h = dot(to_perigee, first), dot(to_perigee, second)
    # The eccentric longitude differs from the true one as the two anomalies do.
    e_sin = dot(position, velocity) / np.sqrt(MU * axis)
    e_cos = 1 - np.linalg.norm(position, axis=1) / axis
    true = np.arctan2(dot(position, second), dot(position, first))
    eccentric = true - 2 * np.arctan2(e_sin, 1 + np.sqrt(1 - k * k - h * h) - e_cos)
    return np.column_stack([np.sqrt(MU / axis**3), k, h, p, q, eccentric - e_sin])


def states_of(elements: Array, axes: Array, time: Array | float = 0.0) -> Array:
    """Return the positions and velocities (n, 6) that elements (n, 6) in `axes` have at `time`."""
    rate, k, h, p, q, mean = elements.T
    mean = mean + rate * time
    # Newton's method for Kepler's equation, from Danby's start, which holds for any ellipse.
    eccentric = mean + 0.85 * np.hypot(k, h) * np.sign(k * np.sin(mean) - h * np.cos(mean))
    for _ in range(30):
        cos, sin = np.cos(eccentric), np.sin(eccentric)
        e_cos, e_sin = k * cos + h * sin, k * sin - h * cos
        step = (eccentric - e_sin - mean) / (1 - e_cos)
        if not np.abs(step).max() > 1e-14 * (1 + np.abs(mean).max()):
            break
        eccentric = eccentric - step
    axis, squash = np.cbrt(MU / rate**2), 1 / (1 + np.sqrt(1 - k * k - h * h))
    x, y = cos - k + squash * h * e_sin, sin - h - squash * k * e_sin
    u, v = squash * h * e_cos - sin, cos - squash * k * e_cos
    first, second = (axis[:, None] * each @ axes for each in _plane(p, q))
    position = x[:, None] * first + y[:, None] * second
    velocity = (rate / (1 - e_cos))[:, None] * (u[:, None] * first + v[:, None] * second)
    return np.hstack([position, velocity])


def element_slopes(state: Array, axes: Array) -> Array:
    """Return the derivative (6, 6) of the elements by the state (6,)."""
    ahead, behind = (elements_of(state + sign * np.diag(_NUDGES), axes) for sign in (1, -1))
    return np.asarray(wrapped(ahead - behind, [5]).T / (2 * _NUDGES))


def _plane(p: Array, q: Array) -> tuple[Array, Array]:
    """Return the two directions (n, 3) in the orbit's plane from which longitudes are counted."""
    size = (1 + p * p + q * q)[:, None]
    first = np.column_stack([1 - p * p + q * q, 2 * p * q, -2 * p])
    second = np.column_stack([2 * p * q, 1 + p * p - q * q, 2 * q])
    return first / size, second / size
