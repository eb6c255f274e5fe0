"""What an update is given, by kind of sensor: a measurement, a choice among some, or a scan."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array, Stack, read_only
from gsf.base.inputs import share_among
from gsf.compound import InClutter, OneOf
from gsf.models import Sensor
from gsf.step.alternatives import condition_each, weigh
from gsf.step.calls import Call
from gsf.step.condition import Conditioned, condition
from gsf.step.measurement import Context, Measurement, as_readings, gap, read_measurement
from gsf.step.scan import Scan, condition_on_scan
from gsf.step.settings import Settings

LONGEST_SCAN = 10_000


class Choice(NamedTuple):
    """The same z, as read by each sensor that it may have come from."""

    options: tuple["Evidence", ...]
    log_priors: Array


Evidence = Measurement | Choice | Scan


def read_evidence(
    z: Any, sensor: Sensor | None, R: Any, inputs: Mapping[str, Any], context: Context
) -> Evidence:
    """Check the arguments of an update. A gap gives a `Measurement` with an empty z."""
    if sensor is None and z is None:
        return gap(0, context.angles)
    if sensor is None:
        raise ValueError("there is no sensor: give one to the filter, or to this update")
    if not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a Sensor, not {sensor!r}; to give a covariance, write R=")
    if isinstance(sensor, InClutter):
        return _read_scan(z, sensor, R, inputs, context)
    if not isinstance(sensor, OneOf):
        return read_measurement(z, sensor, R, inputs, context)
    shared = share_among(inputs, sensor.sensors)
    options = tuple(
        [
            read_evidence(z, *each, context)
            for each in zip(sensor.sensors, [R] * len(shared), shared, strict=True)
        ]
    )
    return options[0] if width_of(options[0]) == 0 else Choice(options, sensor._log_weights)


def width_of(evidence: Evidence) -> int:
    """Return how many entries of z are present, or of one point of a scan; 0 for a gap."""
    if isinstance(evidence, Measurement):
        return len(evidence.z)
    return evidence.points.shape[1] if isinstance(evidence, Scan) else width_of(evidence.options[0])


def condition_on(prior: Stack, evidence: Evidence, settings: Settings) -> Conditioned:
    """Condition on anything but a gap."""
    if isinstance(evidence, Measurement):
        return condition(prior, evidence, settings)
    if isinstance(evidence, Scan):
        return condition_on_scan(prior, evidence, settings)
    measurements = [option for option in evidence.options if isinstance(option, Measurement)]
    if len(measurements) == len(evidence.options):
        results = condition_each(prior, measurements, evidence.log_priors, settings)
    else:
        results = [condition_on(prior, option, settings) for option in evidence.options]
    whole, probabilities = weigh(results, evidence.log_priors, settings)
    return whole._replace(origins=read_only(probabilities))


def _read_scan(
    z: Any, sensor: InClutter, R: Any, inputs: Mapping[str, Any], context: Context
) -> Evidence:
    given = as_readings(z)
    if given.ndim == 0 and np.isnan(given):
        return gap(1, context.angles)
    own, for_detection = sensor._share(inputs)
    width = sensor.sensor._width(R, own) or (given.shape[1] if given.ndim == 2 else 1)
    points = _as_points(given, width)
    rows = np.flatnonzero(~np.isnan(points[:, 0]))
    if sensor.density == 0 and len(rows) > 1:
        raise ValueError(
            f"the scan has {len(rows)} points, but with density=0 it can have one at most"
        )
    leaves = _leaves(read_evidence(np.zeros(width), sensor.sensor, R, own, context), 0.0)
    detection: Any = sensor.detection
    if callable(detection):
        angles, no_angle, bounds = context.angles, np.zeros(1, dtype=bool), context.bounds
        detection = Call(
            name="detection",
            function=detection,
            vectorized=sensor.vectorized,
            args=(),
            inputs=for_detection,
            state_angles=angles,
            width=1,
            output_angles=no_angle,
            answers=[],
            bounds=bounds,
        )
    models = tuple([leaf.model for leaf, _ in leaves])
    log_priors = np.array([weight for _, weight in leaves])
    return Scan(
        points=points[rows],
        rows=rows,
        length=len(points),
        models=models,
        log_priors=log_priors,
        density=sensor.density,
        detection=detection,
    )


def _as_points(given: Array, width: int) -> Array:
    if given.size == 0 and given.shape[1:] in ((), (0,), (width,)):
        return np.empty((0, width))
    if given.ndim < 2 and (width == 1 or given.shape == (width,)):
        given = given.reshape(-1, width)
    if given.ndim != 2 or given.shape[1] != width:
        raise ValueError(
            f"the scan has shape {given.shape}; this sensor needs (n, {width}), a point a row"
        )
    if len(given) > LONGEST_SCAN:
        raise ValueError(
            f"the scan has {len(given):,} points, and at most {LONGEST_SCAN:,} are allowed; "
            "leave out those that are far from the target"
        )
    if not np.isfinite(given).all():
        for row in np.flatnonzero(~np.isfinite(given).all(axis=1) & ~np.isnan(given).all(axis=1))[
            :1
        ]:
            raise ValueError(
                f"row {row} of the scan is {given[row].tolist()}; "
                "a row must be finite, or all NaN as padding"
            )
    return given


def _leaves(evidence: Evidence, log_prior: float) -> list[tuple[Measurement, float]]:
    if isinstance(evidence, Measurement):
        return [(evidence, log_prior)] if log_prior > -np.inf else []
    assert isinstance(evidence, Choice)
    pairs = zip(evidence.options, evidence.log_priors, strict=True)
    return [leaf for option, weight in pairs for leaf in _leaves(option, log_prior + weight)]
