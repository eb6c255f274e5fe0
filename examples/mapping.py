"""Mapping by range alone. A robot with odometry finds four beacons whose places it does not know.

One range puts a beacon on a ring, and four beacons on a product of rings, which no mixture can
hold. So each new beacon gets a small filter of its own, which takes the robot's estimate as given.
Once that filter has a single compact mode, the beacon joins the robot's state.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import block_diag

from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

BEACONS = np.array([[30, 5], [-25, 30], [10, 45], [-10, -20]])
RANGE_SD, SLIP = 0.5, np.array([0.05, 0.05, 0.005])  # m; and m, m and rad a step
COMPACT = 3.0  # m


def drive(x, dt):
    """Move the robot, in the first three entries, along a circle. The beacons stay."""
    moved = x.copy()
    moved[:, :3] += dt * np.column_stack([np.cos(x[:, 2]), np.sin(x[:, 2]), np.full(len(x), 0.05)])
    return moved


def to_mapped(x, slot):
    """Return the range from the robot to the beacon that the state holds from `slot` on."""
    return np.linalg.norm(x[:, slot : slot + 2] - x[:, :2], axis=1)


def map_filter(mean, cov):
    """Return the filter of the robot and the beacons that are mapped so far."""
    motion = Motion(drive, np.r_[SLIP**2, np.zeros(len(mean) - 3)], vectorized=True)
    sensor = Sensor(to_mapped, RANGE_SD**2, vectorized=True)
    return GaussianSumFilter(GaussianMixture.gaussian(mean, cov, angles=[2]), motion, sensor)


def beacon_filter():
    """Return the filter of one new beacon. The robot's own error counts as noise in the range."""
    sensor = Sensor(
        lambda x, robot: np.linalg.norm(x - robot, axis=1),
        lambda drift: RANGE_SD**2 + drift,
        vectorized=True,
    )
    anywhere = GaussianMixture.gaussian([0, 0], [50**2, 50**2])
    return GaussianSumFilter(anywhere, Motion.linear(np.eye(2), [0, 0]), sensor)


rng = np.random.default_rng(0)
flt, slots = map_filter(np.zeros(3), 1e-4 * np.eye(3)), {}
new = {beacon: beacon_filter() for beacon in range(len(BEACONS))}
truth, path, rings = np.zeros((1, 3)), [], []
for step in range(400):
    truth, beacon = drive(truth, 1.0) + rng.normal(0, SLIP), step % len(BEACONS)
    z = np.linalg.norm(BEACONS[beacon] - truth[0, :2]) + rng.normal(0, RANGE_SD)
    path.append(truth[0, :2])

    flt.predict(1.0)
    if beacon in slots:
        flt.update(z, slot=slots[beacon])
        continue
    own, drift = new[beacon], np.trace(flt.P[:2, :2])
    own.update(z, robot=flt.x[:2], drift=drift)
    if step in (0, 12):
        rings.append(own.mixture)
    if np.trace(own.P) < COMPACT**2 and own.mixture.modes()[0].mass > 0.999:
        # Its errors share the robot's, so it joins with a wider covariance than it claims.
        slots[beacon] = len(flt.x)
        flt = map_filter(np.r_[flt.x, own.x], block_diag(flt.P, 4 * own.P))
        print(f"beacon {beacon} joins the map at step {step}")

mapped = np.array([flt.x[slots[beacon] :][:2] for beacon in range(len(BEACONS))])
error = np.linalg.norm(mapped - BEACONS, axis=1).max()
print(f"the worst beacon is {error:.1f} m off")

figure, axes = plt.subplots(1, 3, figsize=(11, 4), sharex=True, sharey=True, layout="constrained")
beliefs = [*(ring.sample(2000, rng) for ring in rings), flt.mixture.sample(500, rng)[:, 3:]]
titles = ["beacon 0 after one range", "after four", "the map at the end"]
for ax, belief, steps, title in zip(axes, beliefs, [1, 13, 400], titles, strict=True):
    ax.plot(*belief.reshape(-1, 2).T, ".", markersize=2, label="belief")
    ax.plot(*BEACONS.T, "r+", markersize=12, label="beacon")
    ax.plot(*np.array(path)[:steps].T, "k.-", linewidth=0.5, markersize=1, label="robot")
    ax.set(title=title, xlabel="x, m", aspect="equal")
axes[0].set_ylabel("y, m")
axes[-1].legend(loc="lower right")
figure.savefig("mapping.png")
