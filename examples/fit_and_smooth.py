"""The best track from a finished log, with no idea of the noise.

Three beacons take turns to range a cart. `fit_parameters` finds the two noise levels from guesses
that are ten times off, and `smooth` then gives each estimate the later ranges too.
"""

import matplotlib.pyplot as plt
import numpy as np

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Sensor, fit_parameters
from scenarios.models import constant_velocity, range_from

BEACONS = np.array([[0, 0], [40, 0], [20, 35]])

rng = np.random.default_rng(0)
times = 0.5 * np.arange(1, 151)
truth = np.column_stack([20 + 12 * np.cos(times / 8), 14 + 8 * np.sin(times / 4)])
places = np.resize(BEACONS, (len(times), 2))
ranges = np.linalg.norm(truth - places, axis=1) + rng.normal(0, 0.5, len(times))
log = {"zs": ranges, "times": times, "sensor_inputs": {"position": places}}


def build(q, range_sd):
    """Return a new filter with these noise levels."""
    prior = GaussianMixture.gaussian([20, 15, 0, 0], [20**2, 20**2, 2**2, 2**2])
    sensor = Sensor(range_from, range_sd**2, vectorized=True)
    return GaussianSumFilter(prior, constant_velocity(q), sensor)


fit = fit_parameters(build, {"q": 0.03, "range_sd": 5.0}, **log)
for name, value in fit.values.items():
    print(f"{name} = {value:.3f} ± {fit.sds[name]:.3f}")
filtered, smoothed = build(**fit.values).run(**log), build(**fit.values).smooth(**log)


def rmse(track):
    """Score a track, but for the first ranges, which cannot fix a position."""
    return np.sqrt(np.mean(np.sum((track.means[10:, :2] - truth[10:]) ** 2, axis=1)))


rough, error = rmse(filtered), rmse(smoothed)

figure, ax = plt.subplots(figsize=(7, 6), layout="constrained")
ax.plot(
    *filtered.means[:, :2].T, color="orange", linewidth=0.8, label=f"filtered: {rough:.2f} m RMSE"
)
gsf.plot.track(ax, smoothed, dims=[0, 1], label=f"smoothed: {error:.2f} m RMSE")
ax.plot(*truth.T, "k--", linewidth=0.8, label="truth")
ax.plot(*BEACONS.T, "^", color="green", label="beacon")
ax.set(xlabel="x, m", ylabel="y, m", aspect="equal")
ax.legend()
figure.savefig("fit_and_smooth.png")
