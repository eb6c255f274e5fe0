"""How full is the battery? Its voltage says little until the curve bends.

The sensor is a look-up table that raises outside [0, 1], and is nearly flat in the middle. With
`bounds` it is never asked outside, and the mixture follows its kinks.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import interp1d

import gsf.plot
from gsf import GaussianMixture, GaussianSumFilter, Motion, Sensor

CAPACITY, RESISTANCE = 2.0, 0.05  # Ah and ohm
open_circuit = interp1d([0, 0.1, 0.2, 0.6, 0.9, 1], [2.6, 3.15, 3.27, 3.29, 3.31, 3.5])


def discharge(charge, dt, current):
    """Count the charge that leaves in `dt` hours."""
    return charge - current * dt / CAPACITY


def voltage(charge, current):
    """Return the voltage at the terminals."""
    return open_circuit(charge) - RESISTANCE * current


rng = np.random.default_rng(0)
hours = np.arange(1, 81) / 60
currents = 1 + 0.5 * np.sin(9 * hours)
truth = 0.8 - np.cumsum(currents) / 60 / CAPACITY
volts = voltage(truth, currents) + rng.normal(0, 0.02, len(hours))

flt = GaussianSumFilter(
    GaussianMixture.gaussian(0.5, 100),  # Within the bounds, this is flat.
    Motion(discharge, lambda dt: 1e-4 * dt, vectorized=True),
    Sensor(voltage, 0.02**2, vectorized=True),
    bounds=(0, 1),
)
inputs = {"current": currents}
track = flt.run(volts, hours, motion_inputs=inputs, sensor_inputs=inputs)

error = abs(flt.x[0] - truth[-1])
print(f"charge {flt.x[0]:.3f} ± {flt.P[0, 0] ** 0.5:.3f}; truly {truth[-1]:.3f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
gsf.plot.density(left, track.mixtures[0], components=False)
left.set(title="after the first reading", xlabel="charge", ylabel="density")
gsf.plot.track(right, track, label="estimate, 2 sd")
right.plot(hours, truth, "k--", label="truth")
right.set(xlabel="hours", ylabel="charge")
right.legend()
figure.savefig("battery.png")
