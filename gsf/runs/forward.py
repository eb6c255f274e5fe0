"""Filtering a whole sequence."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gsf.base.arrays import Array, read_only
from gsf.mixture import GaussianMixture
from gsf.models import Motion, Sensor
from gsf.results import Track
from gsf.step.measurement import read_measurement
from gsf.step.predict import predict
from gsf.step.settings import Settings
from gsf.step.update import update


def run(
    mixture: GaussianMixture,
    motion: Motion,
    settings: Settings,
    times: Array,
    samples: Iterable[tuple[float | None, Any, Sensor, Any, Any]],
    keep_mixtures: bool,
    progress: bool,
) -> tuple[GaussianMixture, Track]:
    """Return the last posterior and the track.

    A sample is (dt or None for no prediction, z, sensor, inputs of f, inputs of h).
    """
    count, dim = len(times), settings.dim
    means, covs = np.empty((count, dim)), np.empty((count, dim, dim))
    components, log_likelihoods = np.empty(count, np.int64), np.zeros(count)
    rejected, exhausted = np.zeros(count, bool), np.zeros(count, bool)
    mixtures = []
    if progress:
        from rich.console import Console
        from rich.progress import track

        samples = track(samples, "Filtering", total=count, console=Console(stderr=True))
    for i, (dt, z, sensor, motion_inputs, sensor_inputs) in enumerate(samples):
        try:
            if dt is not None:
                mixture, moved, _, _ = predict(mixture, motion, dt, motion_inputs, settings)
                exhausted[i] = moved.budget_exhausted
            measurement = read_measurement(z, sensor, None, sensor_inputs, mixture._angles)
            mixture, step = update(mixture, measurement, settings)
        except Exception as error:
            if type(error) is ValueError:
                raise ValueError(f"sample {i} at time {times[i]}: {error}") from error
            error.add_note(f"in sample {i} at time {times[i]}")
            raise
        means[i], covs[i] = mixture._moments
        components[i], log_likelihoods[i] = len(mixture), step.log_likelihood
        rejected[i] = step.rejected
        exhausted[i] |= step.budget_exhausted
        if keep_mixtures:
            mixtures.append(mixture)
    return mixture, Track(
        read_only(times),
        read_only(means),
        read_only(covs),
        read_only(components),
        read_only(log_likelihoods),
        read_only(rejected),
        read_only(exhausted),
        tuple(mixtures) if keep_mixtures else None,
    )
