"""Find a satellite again after days. Its uncertainty has bent along the orbit by then.

A telescope follows a navigation satellite for a quarter of an hour, and then not for two days. The
motion is Newton's law with a little white acceleration, and each coast is one prediction. Angles
from a short pass leave the period uncertain, so the belief grows into a long, thin arc. A UKF takes
that for a fat ellipse, so it learns less from each pass than the coast costs, and is soon lost.
"""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import odeint

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor

MU, EARTH, SPIN, DAY = 398600.4418, 6378.0, 7.2921159e-5, 86164.0  # km and s
DENSITY, NOISE = 1e-15, 2e-5  # km²/s³ and radians


def gravity(t, x):
    """Return the rates of x (points, 4): positions and velocities in the orbit's plane."""
    return np.hstack([x[:, 2:], -MU * x[:, :2] / np.hypot(x[:, :1], x[:, 1:2]) ** 3])


def angle(x, t):
    """Return the direction from a telescope that turns with the Earth."""
    east, north = x[:, 0] - EARTH * np.cos(SPIN * t), x[:, 1] - EARTH * np.sin(SPIN * t)
    return np.arctan2(north, east)


motion = Motion.continuous(gravity, [0, 0, DENSITY, DENSITY], vectorized=True)
telescope = Sensor(angle, NOISE**2, angles=[0], vectorized=True)
prior = GaussianMixture.gaussian([26560, 0, 0, 3.874], np.square([20, 20, 0.01, 0.01]))
times = (2 * DAY * np.arange(4)[:, None] + 180 * np.arange(6)).ravel()

# The truth coasts for at most an hour at a time, and then gets that hour's random push.
rng, TIGHT = np.random.default_rng(0), {"rtol": 1e-12, "atol": 1e-12}
states, hours = {0.0: prior.sample(1, rng)[0]}, np.union1d(times, np.arange(0, times[-1], 3600))
for start, end in itertools.pairwise(hours):
    path = odeint(lambda x, t: gravity(t, x[None])[0], states[start], [start, end], **TIGHT)
    states[end] = path[-1] + np.r_[0, 0, rng.normal(0, np.sqrt(DENSITY * (end - start)), 2)]
truth = np.array([states[t] for t in times])
zs = angle(truth, times) + NOISE * rng.normal(size=len(times))


def follow(**options):
    """Return the track, and the belief just before the second pass."""
    flt = GaussianSumFilter(prior, motion, telescope, **options)
    first = flt.run(zs[:6], times[:6], sensor_inputs={"t": times[:6]})
    flt.predict(times[6] - flt.time)
    belief, rest = flt.mixture, flt.run(zs[6:], times[6:], sensor_inputs={"t": times[6:]})
    return np.vstack([first.means, rest.means]), np.vstack([first.covs, rest.covs]), belief


results = {"mixture": follow()}
with warnings.catch_warnings(action="ignore", category=FilterWarning):  # It is rightly in doubt.
    results["UKF"] = follow(splitter=None, rule="ukf")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for name, color in {"UKF": "C1", "mixture": "C0"}.items():
    means, covs, belief = results[name]
    misses = np.linalg.norm(means[:, :2] - truth[:, :2], axis=1)
    claims = np.sqrt(covs[:, 0, 0] + covs[:, 1, 1])
    print(f"{name}: {misses[-1]:,.1f} km off at the end, where it claims {claims[-1]:.2g} km")
    left.plot(*belief.sample(2000, rng)[:, :2].T, ".", color=color, markersize=1.5, label=name)
    right.semilogy(misses, ".-", color=color, label=f"{name}: error")
    right.semilogy(claims, ":", color=color, label="and what it claims")
error = misses[-1]
left.plot(*truth[6, :2], "k+", markersize=10, label="the satellite")
left.set(title="the belief after two days", xlabel="x, km", ylabel="y, km")
left.legend()
right.set(title="four passes, two days apart", xlabel="measurement", ylabel="position, km")
right.legend()
figure.savefig("orbit.png")
