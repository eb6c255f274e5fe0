"""What an update is given, by kind of sensor: a measurement, a reading, a choice, or a scan."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array, read_only
from gsf.base.stack import Stack
from gsf.step.alternatives.scan import Scan, condition_on_scan
from gsf.step.alternatives.weighing import condition_each, weigh
from gsf.step.check.ladder import condition
from gsf.step.check.result import Conditioned
from gsf.step.likelihood.flat import condition_on_flats
from gsf.step.likelihood.reading import Reading, condition_on_reading, read_reading
from gsf.step.model.calls import Call
from gsf.step.model.compound import ClutterSpec, LikelihoodSpec, SensorSpec, inputs_for, width_of_z
from gsf.step.model.measurement import Gap, Measurement, as_readings, read_measurement
from gsf.step.model.spec import Spec
from gsf.step.settings import Settings

LONGEST_SCAN = 10_000


class Choice(NamedTuple):
    """The same z, as read by each sensor that it may have come from."""

    options: tuple["Evidence", ...]
    log_priors: Array


Evidence = Measurement | Reading | Choice | Scan


def read_evidence(
    z: Any, sensor: SensorSpec | None, R: Any, inputs: Mapping[str, Any], settings: Settings
) -> Evidence | Gap:
    """Check the arguments of an update."""
    if isinstance(sensor, Spec):
        return read_measurement(z, sensor, R, inputs, settings)
    if sensor is None and z is None:
        return Gap(0)
    if sensor is None:
        raise ValueError("there is no sensor: give one to the filter, or to this update")
    if isinstance(sensor, LikelihoodSpec):
        return read_reading(z, sensor, R, inputs, settings)
    if isinstance(sensor, ClutterSpec):
        return _read_scan(z, sensor, R, inputs, settings)
    pairs = zip(sensor.sensors, inputs_for(sensor.sensors, inputs), strict=True)
    options: Any = tuple([read_evidence(z, each, R, own, settings) for each, own in pairs])
    return options[0] if isinstance(options[0], Gap) else Choice(options, sensor.log_priors)


def with_answers(evidence: Evidence | Gap, answers: list[Any] | None) -> Evidence | Gap:
    """Hand on what a plain sensor has answered already; see `Call`."""
    if not answers or not isinstance(evidence, Measurement):
        return evidence
    return Measurement(evidence.z, evidence.model.with_call(answers=answers))


def width_of(evidence: Evidence) -> int:
    """Return how many entries of z are present, or of one point of a scan."""
    if isinstance(evidence, Measurement):
        return len(evidence.z)
    if isinstance(evidence, Reading):
        return 1  # Its stand-in for an NIS is scaled to that.
    return evidence.points.shape[1] if isinstance(evidence, Scan) else width_of(evidence.options[0])


def condition_on(prior: Stack, evidence: Evidence, settings: Settings) -> Conditioned:
    """Condition on anything but a gap."""
    if isinstance(evidence, Measurement):
        return condition_on_flats(prior, evidence, condition(prior, evidence, settings), settings)
    if isinstance(evidence, Reading):
        return condition_on_reading(prior, evidence, settings)
    if isinstance(evidence, Scan):
        return condition_on_scan(prior, evidence, settings)
    measurements = [option for option in evidence.options if isinstance(option, Measurement)]
    if len(measurements) == len(evidence.options):
        results = condition_each(prior, measurements, evidence.log_priors, settings)
        pairs = zip(measurements, results, strict=True)
        results = [condition_on_flats(prior, each, usual, settings) for each, usual in pairs]
    else:
        results = [
            # Here it is no surprise that z is impossible for one sensor.
            condition_on_reading(prior, option, settings, insists=False)
            if isinstance(option, Reading)
            else condition_on(prior, option, settings)
            for option in evidence.options
        ]
    whole, probabilities = weigh(results, evidence.log_priors, settings)
    return whole._replace(origins=read_only(probabilities))


def refuse_if_impossible(evidence: Evidence) -> None:
    """Raise if evidence that had no likelihood at all is a reading, or a choice with one."""
    if isinstance(evidence, Reading):
        raise ValueError(
            f"z={evidence.z!r} is impossible: log_p is -inf at every state that was tried, near "
            "the estimate and far from it. Check z and log_p; if z is possible only in a tiny "
            "region, give that region soft edges or start from a narrower prior"
        )
    for option in evidence.options if isinstance(evidence, Choice) else ():
        refuse_if_impossible(option)


def _read_scan(
    z: Any, sensor: ClutterSpec, R: Any, inputs: Mapping[str, Any], settings: Settings
) -> Evidence | Gap:
    given = as_readings(z)
    if given.ndim == 0 and np.isnan(given):
        return Gap(1)
    own, for_detection = sensor.share(inputs)
    width = width_of_z(sensor.sensor, R, own) or (given.shape[1] if given.ndim == 2 else 1)
    points = _as_points(given, width)
    absent = np.isnan(points)
    rows = np.flatnonzero(~absent.all(axis=1))
    if sensor.density == 0 and len(rows) > 1:
        raise ValueError(
            f"the scan has {len(rows)} points, but with density=0 it can have one at most"
        )
    leaves = _leaves(read_evidence(np.zeros(width), sensor.sensor, R, own, settings), 0.0)
    partial = []
    for lacking in np.unique(absent[rows], axis=0) if absent[rows].any() else ():
        if lacking.any():
            blank = read_evidence(np.where(lacking, np.nan, 0.0), sensor.sensor, R, own, settings)
            alike = np.flatnonzero((absent[rows] == lacking).all(axis=1))
            partial.append((alike, tuple([leaf.model for leaf, _ in _leaves(blank, 0.0)])))
    detection: Any = sensor.detection
    if callable(detection):
        own_call = "detection", detection, sensor.vectorized, settings.angles
        detection = Call.of(*own_call, width=1, inputs=for_detection, bounds=settings.bounds)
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
        partial=tuple(partial),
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
    if np.isinf(given).any():
        row = int(np.isinf(given).any(axis=1).argmax())
        raise ValueError(
            f"row {row} of the scan is {given[row].tolist()}; "
            "an entry must be finite, or NaN where it is missing"
        )
    return given


def _leaves(evidence: Evidence | Gap, log_prior: float) -> list[tuple[Measurement, float]]:
    if isinstance(evidence, Measurement):
        return [(evidence, log_prior)] if log_prior > -np.inf else []
    assert isinstance(evidence, Choice)
    pairs = zip(evidence.options, evidence.log_priors, strict=True)
    return [leaf for option, weight in pairs for leaf in _leaves(option, log_prior + weight)]
