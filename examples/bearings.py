"""How far away is that ship? A bearing gives a direction, and no distance.

An observer takes a bearing every minute, and turns once. A near, slow ship and a far, fast one give
the same bearings, so the belief is a wedge. A UKF takes it for an ellipse. That works for most
of these hundred ships, and loses some for good.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import gsf.plot
from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Sensor
from scenarios.models import bearing_from, constant_velocity

BEARING_SD, SHIPS = np.radians(2), 100

minutes = np.arange(1.0, 31)
observer = np.cumsum(np.where(minutes[:, None] < 15, [-0.15, 0.03], [0.09, -0.13]), axis=0)  # km

# A ship starts 10 ± 3 km off to the north-east, and comes this way at about 15 knots.
along_and_across = np.array([[1, -1], [1, 1]]) / 2**0.5
root = np.kron(np.eye(2), along_and_across) * [3, 0.35, 0.06, 0.18]
prior = GaussianMixture.gaussian([7.1, 7.1, -0.325, -0.33], root @ root.T)

rng = np.random.default_rng(0)
starts = prior.sample(SHIPS, rng)
truths = starts[:, None, :2] + minutes[:, None] * starts[:, None, 2:]
east, north = (truths - observer).T
bearings = np.arctan2(north, east).T + rng.normal(0, BEARING_SD, (SHIPS, len(minutes)))

sensor = Sensor(bearing_from, BEARING_SD**2, angles=[0], vectorized=True)


def follow_all(**options):
    """Return each ship's track, and its error at the end."""
    flt = GaussianSumFilter(prior, constant_velocity(q=2e-6), sensor, **options)
    tracks = flt.run_many(list(bearings), minutes, sensor_inputs={"position": observer})
    ends = np.array([track.means[-1, :2] for track in tracks])
    return tracks, np.linalg.norm(ends - truths[:, -1], axis=1)


results = {"mixture": follow_all()}
with warnings.catch_warnings(action="ignore", category=FilterWarning):  # of the ships that it loses
    results["UKF"] = follow_all(splitter=None, rule="ukf")
error = np.median(results["mixture"][1])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
ship = results["UKF"][1].argsort()[-3]
for name, color in {"UKF": "C1", "mixture": "C0"}.items():
    tracks, errors = results[name]
    print(
        f"{name}: the median error is {np.median(errors):.2f} km, the worst {errors.max():.1f} km"
    )
    left.plot(*tracks[ship].means[:, :2].T, ".-", color=color, linewidth=0.8, label=name)
    gsf.plot.density(left, tracks[ship].mixtures[-1], components=False, color=color)
    right.semilogy(np.arange(1, SHIPS + 1), np.sort(errors), ".", color=color, label=name)
left.plot(*truths[ship].T, "k--", linewidth=1, label="the ship")
left.plot(*truths[ship, -1], "k+", markersize=10)
left.plot(*observer.T, color="0.5", label="the observer")
left.set(title="the UKF's third worst ship", xlabel="east, km", ylabel="north, km")
left.set_aspect("equal", adjustable="datalim")
left.legend()
right.set(title=f"all {SHIPS} ships", xlabel="ships, in order of error", ylabel="final error, km")
right.legend()
figure.savefig("bearings.png")
