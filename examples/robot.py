"""Where am I? A robot wakes up among poles that all look alike.

It knows the map and its odometry, but neither its place nor its heading. At each step it measures
the range and bearing of one pole, and does not know which. The mixture keeps every explanation
until the others are ruled out.
"""

import matplotlib.pyplot as plt
import numpy as np

from gsf import GaussianMixture, GaussianSumFilter, Sensor
from scenarios.models import landmark_from_robot, unicycle

POLES = np.array([[0, 0], [9, 1], [7, 8], [1, 6], [4, 11]])
SDS = np.array([0.1, 0.03])  # m and rad
ODOMETRY = {"speed": 0.5, "turn_rate": 0.15}


def sensor_of(pole):
    """Return the range and bearing of one known pole."""
    return Sensor(lambda x: landmark_from_robot(x, pole), SDS**2, angles=[1], vectorized=True)


motion = unicycle(speed_sd=0.03, turn_rate_sd=0.02)
any_pole = Sensor.one_of([sensor_of(pole) for pole in POLES])
anywhere = GaussianMixture.gaussian([4, 5, 0], [5**2, 5**2, np.pi**2], angles=[2])
flt = GaussianSumFilter(anywhere, motion, any_pole, max_components=128)

rng = np.random.default_rng(0)
truth, path, mixtures = np.array([6.0, 2.0, 0.5]), [], []
for step in range(20):
    truth = motion.f(truth, 1.0, **ODOMETRY) + rng.normal(0, [0.03, 0.03, 0.02])
    z = landmark_from_robot(truth, POLES[step % len(POLES)]) + rng.normal(0, SDS)

    flt.predict(1.0, **ODOMETRY)
    report = flt.update(z)
    path.append(truth)
    mixtures.append(flt.mixture)

error = np.linalg.norm(flt.x[:2] - truth[:2])
print(f"{error:.2f} m off; the last pole was number {report.origins.argmax()}")

figure, axes = plt.subplots(1, 3, figsize=(11, 4), sharex=True, sharey=True, layout="constrained")
for ax, step in zip(axes, [0, 1, 19], strict=True):
    ax.plot(*mixtures[step].sample(3000, rng)[:, :2].T, ".", markersize=2, label="belief")
    ax.plot(*POLES.T, "^", color="green", label="pole")
    ax.plot(*np.array(path)[: step + 1, :2].T, "r-", linewidth=0.7)
    ax.plot(*path[step][:2], "r+", markersize=12, label="robot")
    ax.set(title=f"after look {step + 1}", xlabel="x, m", aspect="equal")
axes[0].set_ylabel("y, m")
axes[-1].legend()
figure.savefig("robot.png")
