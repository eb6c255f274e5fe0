"""The models by name, the conditions under which each runs, and its simulated runs.

Each model credits its equations, and the constants of its motion are the customary ones. Priors,
steps and noise levels are ours wherever the source has none.
"""

import zlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarios.arrays import Array, gaussian_noise, wrapped
from scenarios.bench.models import learning, life, machines, navigation, oscillators, signals
from scenarios.bench.models.textbook import Textbook

MODELS = {
    define.__name__.replace("_", "-"): define
    for field in (oscillators, life, signals, navigation, machines, learning)
    for define in field.MODELS
}
# The factors on the sensor's standard deviations, and on the prior's.
CONDITIONS = {"usual": (1, 1), "tenth": (0.1, 1), "hundredth": (0.01, 1), "wide": (1, 3)}

_TRIES = 200


class Data(NamedTuple):
    """One run's true states (steps, d) and measurements (steps, m)."""

    truth: Array
    zs: Array


def under(book: Textbook, condition: str) -> Textbook:
    """Return the model with the sensor and the prior of one of the `CONDITIONS`."""
    noise, width = CONDITIONS[condition]
    return replace(book, noise=noise * np.asarray(book.noise), sd=width * np.asarray(book.sd))


def generator(label: str, seed: int, run: int) -> np.random.Generator:
    """Return a run's own random numbers, which do not depend on what else is in the bench."""
    return np.random.default_rng([seed, zlib.crc32(label.encode()), run])


def simulate(book: Textbook, rng: np.random.Generator) -> Data:
    """Draw a run from the model. One that blows up is drawn again."""
    model = book.model
    for _ in range(_TRIES):
        with np.errstate(all="ignore"):
            truth = _path(book, rng)
        if truth is not None:
            pairs = zip(truth, book.sensor_inputs, strict=True)
            zs = np.vstack([model.measure(x[None], **inputs) for x, inputs in pairs])
            zs += gaussian_noise(model.measurement_noise(), book.steps, rng)
            return Data(wrapped(truth, book.state_angles), wrapped(zs, book.angles))
    raise ValueError(f"the model blew up or left its bounds in {_TRIES} simulated runs in a row")


def _path(book: Textbook, rng: np.random.Generator) -> Array | None:
    model, path = book.model, []
    draws = model.prior.sample(_TRIES, rng)
    for inputs in [*book.motion_inputs, None]:
        # Taking the first draw within the bounds truncates the noise, as it does the prior.
        x = draws[book.holds(draws)][:1]
        if not x.size:
            return None
        path.append(x[0])
        if inputs is not None:
            noise = gaussian_noise(model.process_noise(book.dt), _TRIES if book.bounds else 1, rng)
            draws = model.move(x, book.dt, **inputs) + noise
    return np.array(path[1:])
