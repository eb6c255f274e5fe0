"""Will two satellites collide? One is debris, whose place along its track is poorly known.

The usual 2-D formula takes the miss as Gaussian. But an error of 80 km follows the curve of the
debris's orbit, whose height is known to some tens of metres. So the density of the miss is bent,
and here the bend carries it onto the satellite.

Put your own message into STATES, COVS and RADIUS. `Encounter` refuses a slow encounter, such as
that of two satellites in formation, which one closest approach does not describe.
"""

import matplotlib.pyplot as plt
import numpy as np

from gsf import propagate
from scenarios.conjunction import Encounter, sampled_probability

MU = 3.986004418e14


def covariance(state, along, other):
    """Return that of an object which is early or late by `along` metres, and off by `other`."""
    position, velocity = state[:3], state[3:]
    distance, speed = np.linalg.norm(position), np.linalg.norm(velocity)
    late = along / speed * np.r_[velocity, -MU * position / distance**3]
    return np.outer(late, late) + other**2 * np.diag([1] * 3 + [(speed / distance) ** 2] * 3)


# Both objects at the predicted closest approach, in an inertial frame, in m and m/s.
STATES = np.array(
    [
        [6999317, -13606, 96809, -105.386, -1050.105, 7471.887],
        [6999489, -77669, -44842, 92.961, 6795.961, 3923.65],
    ]
)
COVS = [covariance(STATES[0], 300, 10), covariance(STATES[1], 80_000, 30)]
RADIUS = 15.0  # of the two bodies together

# The prior is one Gaussian of both objects' orbital elements, 12 in all. `miss` takes each possible
# pair of orbits to its own closest approach, and returns the miss there, sideways and upwards.
encounter = Encounter(STATES, COVS, RADIUS)
bent = propagate(encounter.prior, encounter.miss, max_components=500, vectorized=True)
straight = encounter.straight_miss()

# The objects collide if the miss lies on the disc of that radius.
chance, usual = encounter.probability(bent), encounter.probability(straight)
sampled, sd = sampled_probability(encounter, np.random.default_rng(0))
error = abs(chance / sampled - 1)
print(f"{len(bent)} components:       {chance:.2e}")
print(f"Importance sampling: {sampled:.2e} ± {sd:.0e}")
print(f"The 2-D formula:     {usual:.2e}")

figure, (whole, close) = plt.subplots(
    1, 2, figsize=(10, 4.5), width_ratios=[3, 2], layout="constrained"
)
# The density is a thousand times as long as it is thick, so it is drawn along its own axes.
centre, (variances, turn) = straight.mean(), np.linalg.eigh(straight.cov())
turn = turn[:, ::-1] * np.sign(centre @ turn[:, ::-1])
wide = (centre @ turn)[0] + np.linspace(-4.2, 4.2, 300) * np.sqrt(variances[1])
views = {whole: (wide, np.linspace(-400, 400, 300)), close: (np.linspace(-150, 150, 100),) * 2}
levels = straight.logpdf(centre) - np.array([4, 3, 2, 1, 0]) ** 2 / 2 + [0, 0, 0, 0, 5]
for ax, (along, across) in views.items():
    points = np.dstack(np.meshgrid(along, across)).reshape(-1, 2) @ turn.T
    heights, flat = (each.logpdf(points).reshape(len(across), -1) for each in (bent, straight))
    ax.contourf(along, across, heights, levels, colors=plt.cm.Blues([0.2, 0.4, 0.6, 0.9]))
    ax.contour(along, across, flat, levels[:4], colors="C1", linewidths=0.7, linestyles="-")
    ax.set(xlabel="miss along the long axis (m)")
whole.plot(0, 0, "r+", markersize=12, label="the satellite")
whole.plot([], "C1", label=f"the 2-D formula: {usual:.1e}")
whole.fill([], [], "C0", label=f"the bent density: {chance:.1e}")
whole.set(ylabel="miss across it (m)", title="The miss, at 1, 2, 3 and 4 sds")
whole.legend(loc="lower center")
close.add_patch(plt.Circle((0, 0), RADIUS, color="r"))
close.set(aspect="equal", title="The hard-body disc")
figure.savefig("collision.png")
