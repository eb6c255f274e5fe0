"""An update where the state or z has quaternions. The state stays in its chart.

A measured quaternion is the centre of the outputs' chart, so it becomes three zeros, and R is a
rotation about the world's axes however far the prediction is from it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import Array
from gsf.base.chart import Chart, central_chart
from gsf.base.quaternions import NO_ROW_FOR_W, Named, Quaternions, quaternions_in
from gsf.base.stack import Stack
from gsf.base.unknown import evened
from gsf.step.alternatives.evidence import Choice, Evidence, read_evidence
from gsf.step.alternatives.scan import Scan
from gsf.step.chart.edge import Edge
from gsf.step.likelihood.reading import Reading
from gsf.step.model.calls import Call
from gsf.step.model.compound import ClutterSpec, OneOfSpec, SensorSpec, width_of_z
from gsf.step.model.measurement import Gap, Measurement, as_readings, read_z
from gsf.step.settings import Settings

_VAGUE = 0.6  # the rms rotation of a component, from which a sharp reading needs a search


def read_in_charts(
    prior: Stack,
    z: Any,
    sensor: SensorSpec | None,
    quaternions: Named,
    R: Any,
    inputs: Mapping[str, Any],
    settings: Settings,
) -> tuple[Stack, Evidence | Gap, Settings]:
    """Read a z with these `quaternions`; return the prior, evidence and settings to update with."""
    edge = Edge(settings, prior.chart)
    if quaternions and sensor is not None and not _is_gap(z):
        evidence = _read_attitudes(prior, z, sensor, quaternions, R, inputs, edge)
    else:
        evidence = read_evidence(_blank(z, quaternions), sensor, R, inputs, settings)
    if isinstance(evidence, Gap):
        return prior, evidence, settings
    evidence = _through(edge, evidence)
    if prior.chart is None or not edge.is_called or central_chart(prior)[1] <= _VAGUE:
        return prior, evidence, settings
    return evened(prior, settings.splitter is not None), evidence, settings.for_vague_prior


def _is_gap(z: Any) -> bool:
    return bool(np.isnan(as_readings(z)).all())


def _blank(z: Any, quaternions: Named) -> Any:
    """Return z or, if it is a gap where quaternions are due, a gap of the chart's size."""
    if not quaternions or not np.ndim(z):
        return z
    *rows, size = np.shape(z)
    return np.full((*rows, size - len(quaternions) * (size >= 4 * len(quaternions))), np.nan)


def _read_attitudes(
    prior: Stack,
    z: Any,
    sensor: SensorSpec,
    named: Named,
    R: Any,
    inputs: Mapping[str, Any],
    edge: Edge,
) -> Evidence | Gap:
    """Read a z that has quaternions, and give `edge` the chart of the outputs."""
    is_scan = isinstance(
        sensor.sensors[0] if isinstance(sensor, OneOfSpec) else sensor, ClutterSpec
    )
    rows = np.atleast_2d(as_readings(z)) if is_scan else read_z(z)[0][None]
    if rows.ndim != 2 or np.isinf(rows).any():
        raise ValueError(f"the scan must be finite, with a point in each row, not {rows.tolist()}")
    edge.outputs = quaternions = quaternions_in(named, rows.shape[1], "z")
    checks.check_dimension(len(quaternions.kept), "z")
    quaternions.check_lengths(rows, "z")
    _check_noise(sensor, quaternions, R, inputs)
    present = rows[~np.isnan(rows).all(axis=1)]
    if len(present) > 1:
        # A scan's points must share a chart. It is exact for the one nearest to the prediction.
        blank = read_evidence(
            np.zeros((1, len(quaternions.kept))), sensor, R, inputs, edge.settings
        )
        edge.centre_on(_first_model(_through(edge, blank)), prior)
        if edge.after is not None:
            misses = np.nan_to_num(edge.after.points(present)[:, quaternions.triples], nan=np.pi)
            present = present[np.argsort(np.sum(misses**2, axis=(1, 2)), kind="stable")]
    edge.references = _references(present[:1], quaternions)
    points = Chart(quaternions, edge.references).points(rows)
    return read_evidence(points if is_scan else points[0], sensor, R, inputs, edge.settings)


def _references(z: Array, quaternions: Quaternions) -> Array:
    """Return the quaternions of z (1, m); one that is missing is not observed, and may be any."""
    own = quaternions.of_states(z)
    return np.where(np.isnan(own), [0.0, 0.0, 0.0, 1.0], own)


def _check_noise(sensor: SensorSpec, of_z: Quaternions, R: Any, inputs: Mapping[str, Any]) -> None:
    if isinstance(sensor, OneOfSpec) and isinstance(sensor.sensors[0], ClutterSpec):
        return
    if isinstance(sensor, ClutterSpec):
        inputs = sensor.share(inputs)[0]
        sensor = sensor.sensor
    if (width := width_of_z(sensor, R, inputs)) not in (None, due := len(of_z.kept)):
        raise ValueError(
            f"R has shape {(width, width)}; a z of {of_z.size} entries needs {(due, due)}: "
            f"{NO_ROW_FOR_W}"
        )


def _first_model(evidence: Any) -> Any:
    return evidence.models[0] if isinstance(evidence, Scan) else _first_model(evidence.options[0])


def _through(edge: Edge, evidence: Any) -> Evidence:
    """Let all the functions of some evidence be called through `edge`."""
    if isinstance(evidence, Measurement):
        return Measurement(evidence.z, edge.bind(evidence.model))
    if isinstance(evidence, Choice):
        return evidence._replace(options=tuple(_through(edge, each) for each in evidence.options))
    if isinstance(evidence, Reading):
        factor = evidence.factor._replace(call=_of_state(edge, evidence.factor.call))
        return evidence._replace(factor=factor)
    detection = evidence.detection
    return evidence._replace(
        models=tuple(map(edge.bind, evidence.models)),
        partial=tuple((rows, tuple(map(edge.bind, models))) for rows, models in evidence.partial),
        detection=_of_state(edge, detection) if isinstance(detection, Call) else detection,
    )


def _of_state(edge: Edge, call: Call) -> Call:
    """Bind a function that gives a plain number, whatever z holds."""
    edge.is_called = True
    return call._replace(edge=Edge(edge.settings, edge.before))
