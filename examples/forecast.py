"""A forecast with its bands, from a data frame.

Algae in a pond are counted each day, with some days missed. The state is the log of their number
and its growth rate, and a count is off by a share of itself. So the forecast of the count is
skewed: its band reaches further above the median than below it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.dates import DateFormatter

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

CAPACITY, DAY = 5000.0, 86400.0  # Dates are read as seconds.
DRIFT, COUNTING_ERROR = np.array([0.03, 0.004]), 0.15  # sds: over a day, and of a count's log


def grow(x, dt):
    """Let the number grow logistically, at its own rate per day."""
    growth = np.exp(x[:, 1] * dt / DAY)
    crowding = 1 + np.exp(x[:, 0]) * (growth - 1) / CAPACITY
    return np.column_stack([x[:, 0] + np.log(growth / crowding), x[:, 1]])


def count(x, error):
    """Return what is counted."""
    return np.exp(x[:, :1] + error)


rng = np.random.default_rng(0)
dates = pd.date_range("2024-05-01", periods=55)
truth = [np.array([[np.log(20), 0.1]])]
for _ in dates[1:]:
    truth.append(grow(truth[-1], DAY) + rng.normal(0, DRIFT))
truth = np.concatenate(truth)
pond = pd.DataFrame(count(truth, rng.normal(0, COUNTING_ERROR, (55, 1))), dates, ["cells"])
pond.loc[rng.random(55) < 0.15, "cells"] = np.nan
past, future = pond[:30], pond[30:]

prior = GaussianMixture.gaussian([3, 0.1], [1, 0.05**2])
motion = Motion(grow, lambda dt: DRIFT**2 * dt / DAY, vectorized=True)
sensor = Sensor(count, COUNTING_ERROR**2, vectorized=True, additive=False)
flt = GaussianSumFilter(prior, motion, sensor)
track = flt.run(past["cells"], past.index)
error = np.sqrt(np.mean((track.means[:, 0] - truth[:30, 0]) ** 2))

ahead = flt.forecast(future.index)
print(ahead.to_frame(["log_cells", "rate"]).set_axis(future.index).tail(3))
levels = [0.025, 0.25, 0.5, 0.75, 0.975]
bands = [sensor.predict(mixture).quantile(levels)[:, 0] for mixture in ahead.mixtures]
bands = pd.DataFrame(bands, future.index, levels)

figure, (top, bottom) = plt.subplots(2, figsize=(8, 7), height_ratios=[2, 1], layout="constrained")
top.fill_between(bands.index, bands[0.025], bands[0.975], color="C0", alpha=0.2, lw=0, label="95 %")
top.fill_between(bands.index, bands[0.25], bands[0.75], color="C0", alpha=0.4, lw=0, label="50 %")
top.plot(bands[0.5], color="C0", label="median")
top.plot(past["cells"], "k.", label="counts so far")
top.plot(future["cells"], "x", color="C1", label="later counts")
top.set(ylabel="cells per ml")
top.xaxis.set_major_formatter(DateFormatter("%b %d"))
top.legend()
gsf.plot.nis(bottom, track)
bottom.set_xticks(track.times[::7], past.index[::7].strftime("%b %d"))
bottom.set(ylabel="NIS", title="If the noise is right, 19 in 20 lie in the band")
figure.savefig("forecast.png")
