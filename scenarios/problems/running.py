"""A problem's observations as the arguments of the Gaussian sum filter's `run`."""

from typing import Any

from scenarios.problems.kinds import Observations
from scenarios.problems.model import Model


def as_samples(model: Model, observations: Observations) -> tuple[dict[str, Any], list[int]]:
    """Return the keyword arguments, and the sample at which each step ends."""
    columns: tuple[list[Any], ...] = [], [], [], [], []
    zs, times, moving, sensing, ends = columns
    for time, (dt, z, motion_inputs, sensor_inputs) in zip(
        observations.times, observations, strict=True
    ):
        *legs, (_, motion_inputs) = model.legs(dt, motion_inputs)
        reached = time - dt
        for length, inputs in legs:
            times.append(reached := reached + length)
            zs.append(None)
            sensing.append(None)
            moving.append(inputs)
        parts: list[Any] = model.updates(z) or [None]
        zs += parts
        times += [time] * len(parts)
        moving += [motion_inputs if dt else None] + [None] * (len(parts) - 1)
        sensing += [sensor_inputs] * len(parts)
        ends.append(len(zs) - 1)
    return {"zs": zs, "times": times, "motion_inputs": moving, "sensor_inputs": sensing}, ends
