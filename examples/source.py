"""Where is the radioactive source? A counter is carried past it, and clicks.

A count is a small whole number, and often 0, so it is given by its Poisson likelihood. Along the
first, straight leg nothing tells left from right, and the estimate has two peaks until the turn.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import poisson

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

SOURCE = np.array([4.0, 9.0])  # m
STRENGTH, BACKGROUND = 500, 0.3  # counts at 1 m, and from elsewhere


def rate(x, place):
    """Return the mean count at a place, for each position of the source."""
    return BACKGROUND + STRENGTH / (1 + np.sum((x - place) ** 2, axis=-1))


def log_p(count, x, place):
    """Return the log of the count's probability, for each position of the source."""
    return poisson.logpmf(count, rate(x, place))


east = np.column_stack([np.linspace(-30, 18, 25), np.zeros(25)])
north = np.column_stack([np.full(12, 18), np.linspace(2, 24, 12)])
places = np.vstack([east, north])
counts = np.random.default_rng(0).poisson(rate(SOURCE, places))

flt = GaussianSumFilter(
    GaussianMixture.gaussian([0, 0], [12**2, 12**2]),
    Motion.linear(np.eye(2), [0, 0]),
    Sensor.likelihood(log_p, vectorized=True),
)
track = flt.run(counts, sensor_inputs={"place": places})

error = np.linalg.norm(flt.x - SOURCE)
print(f"the source is at {flt.x.round(1)}, off by {error:.1f} m")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained", sharey=True)
for ax, seen in zip(axes, [10, 25, len(places)], strict=True):
    gsf.plot.density(ax, track.mixtures[seen - 1])
    ax.scatter(*places[:seen].T, s=3 + 8 * counts[:seen], color="0.4", label="counts, by area")
    ax.plot(*SOURCE, "r+", markersize=9, label="the source")
    ax.set(title=f"after {seen} counts", xlabel="x, m", xlim=(-32, 32), ylim=(-30, 30), aspect=1)
axes[0].set(ylabel="y, m")
axes[-1].legend(loc="lower left")
figure.savefig("source.png")
