"""One aircraft among false plots. It is missed now and then, and it turns.

Each radar scan holds about forty false points, and the target four times in five. The filter
switches between a cruising and a manoeuvring motion, and keeps the plausible points apart.
"""

import matplotlib.pyplot as plt
import numpy as np

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor
from scenarios.models import constant_velocity, range_bearing_from

SDS = np.array([15, 0.005])  # m and rad
NEAR, FAR = np.array([3000, 0.3]), np.array([9000, 1.1])  # the corners of the radar's sector
FALSE_POINTS, DETECTION = 40, 0.8

rng = np.random.default_rng(0)
times = 2.0 * np.arange(1, 51)
course = np.clip(0.08 * (times - 40), 0, 1.8)
truth = np.array([2500, 3500]) + np.cumsum(
    120 * np.column_stack([np.cos(course), np.sin(course)]), axis=0
)
scans = []
for position in truth:
    points = rng.uniform(NEAR, FAR, (rng.poisson(FALSE_POINTS), 2))
    echo = range_bearing_from(position) + rng.normal(0, SDS)
    scans.append(np.vstack([points, echo]) if rng.random() < DETECTION else points)

radar = Sensor(range_bearing_from, SDS**2, angles=[1], vectorized=True)
flt = GaussianSumFilter(
    GaussianMixture.gaussian([2450, 3550, 50, 0], [100**2, 100**2, 20**2, 20**2]),
    Motion.switching([constant_velocity(0.1), constant_velocity(60)], [[0.95, 0.05], [0.1, 0.9]]),
    radar.in_clutter(density=FALSE_POINTS / np.prod(FAR - NEAR), detection=DETECTION),
)
track = flt.smooth(scans, times)

error = np.sqrt(np.mean(np.sum((track.means[:, :2] - truth) ** 2, axis=1)))
print(f"RMSE {error:.0f} m")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
ranges, bearings = np.vstack(scans).T
left.plot(ranges * np.cos(bearings), ranges * np.sin(bearings), ".", color="0.7", markersize=3)
gsf.plot.track(left, track, dims=[0, 1])
left.set(title="all scans, and the smoothed track", xlabel="x, m", ylabel="y, m")
left.set(xlim=(2000, 6500), ylim=(2500, 7000))
right.plot(times, track.motion_probabilities[:, 1])
right.axvspan(40, 62.5, color="0.9", label="the true turn")
right.set(xlabel="time, s", ylabel="probability of a manoeuvre")
right.legend()
figure.savefig("clutter.png")
