"""Motions and sensors as users write them. A step takes only their specs."""

from gsf.models.inside import spec_of
from gsf.models.motion import Motion
from gsf.models.sensor import Sensor, sensor_spec
from gsf.step.model.spec import LinearMap

__all__ = ["LinearMap", "Motion", "Sensor", "sensor_spec", "spec_of"]  # Pickles name these classes.
