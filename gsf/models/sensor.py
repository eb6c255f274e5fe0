"""How the state is measured."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from gsf.base import checks
from gsf.base.arrays import read_only
from gsf.base.checkpoints import Stored
from gsf.base.quaternions import coordinates_of, read_quaternions
from gsf.mixture import GaussianMixture, mixture_of, stack_of
from gsf.models.inside import Compound, linear_map, members, prepare, spec_of
from gsf.step.model.compound import ClutterSpec, LikelihoodSpec, OneOfSpec, SensorSpec
from gsf.step.model.spec import Spec
from gsf.step.sensing import predict_z


@dataclass(frozen=True, eq=False)
class Sensor(Stored):
    """A measurement model z = h(x) + v.

    Parameters
    ----------
    h : callable
        ``h(x, **inputs)`` returns the measurement (m,) of a state. It may write to `x`.
    R : (m, m) or (m,) array_like, GaussianMixture or callable
        The covariance of v, its variances or its mixture; or a function that returns one of
        those, given whichever of the update's inputs it names. Then z may vary in length.
    angles : sequence of int, optional
        The entries of z that are angles in radians; if its length varies, those of the longest.
    vectorized : bool, default False
        If true, `h` takes (points, d) and returns (points, m), which is much faster.
    additive : bool, default True
        If false, the noise enters inside: ``h(x, v, **inputs)``, with v of any size.
        Components are then split along the noise too.
    quaternions : sequence of (x, y, z, w), optional
        The indices of each unit quaternion in z, of either sign. `R` and the innovations then lack
        the row of each w, and their rows of x, y and z are a small rotation about the world's axes.
    """

    h: Callable[..., Any]
    R: Any
    angles: Sequence[int] = ()
    vectorized: bool = False
    _: KW_ONLY
    additive: bool = True
    quaternions: Sequence[Sequence[int]] = ()
    _spec: SensorSpec = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles", checks.as_indices(self.angles, "angles"))
        object.__setattr__(self, "quaternions", named := read_quaternions(self.quaternions))
        prepare(self, "h", "R", coordinates_of(self.angles, named, "angles"))

    @classmethod
    def linear(
        cls,
        H: Any,
        R: Any,
        angles: Sequence[int] = (),
        *,
        quaternions: Sequence[Sequence[int]] = (),
    ) -> "Sensor":
        """Return the model z = H x + v, which is applied exactly and never probed.

        `H` is a matrix (m, d) or a function of the update's inputs; the rest is as for `Sensor`.
        If z has `quaternions`, the model is not linear in the rotation, and is probed as any other.
        """
        return cls(linear_map(H, "H"), R, angles, vectorized=True, quaternions=quaternions)

    @staticmethod
    def likelihood(log_p: Callable[..., Any], vectorized: bool = False) -> "Sensor":
        """Return a sensor that is given by the probability of its reading, such as a count.

        Each component is multiplied by the likelihood, by quadrature in the coordinates that
        `log_p` reads, and split where one Gaussian cannot hold the product. Such a sensor has no
        R, gate, clutter or `predict`, and its innovations are NaN.

        Parameters
        ----------
        log_p : callable
            ``log_p(z, x, **inputs)`` returns log p(z | x), a probability or a density, and -inf
            where z is impossible. It gets z as it was given, unless z is a gap: None, empty, or
            all NaN. It may write to `x`.
        vectorized : bool, default False
            If true, `log_p` takes x as (points, d) and returns (points,), which is much faster.
        """
        return Likelihood(log_p, vectorized)

    def predict(self, mixture: GaussianMixture, **inputs: Any) -> GaussianMixture:
        """Return the density of z, noise included, for a state drawn from `mixture`.

        Components are split where h bends, so the result can be skewed or have several peaks.
        For a sensor in clutter it is the density of the target's own point, whether seen or not.

        Parameters
        ----------
        mixture : GaussianMixture
            In d dimensions, such as one of a forecast's `mixtures`.
        **inputs
            As for an update. ``R`` replaces the sensor's noise, unless h takes it.

        Returns
        -------
        GaussianMixture
            In m dimensions, with the sensor's `angles` and `quaternions`.
        """
        checks.check_kind(mixture, GaussianMixture, "mixture")
        stack, quaternions = stack_of(mixture), read_quaternions(self.quaternions)
        return mixture_of(predict_z(stack, self._spec, inputs, quaternions))

    @staticmethod
    def one_of(sensors: Sequence["Sensor"], weights: Any = None) -> "Sensor":
        """Return a sensor whose z came from one of several, unknown which.

        An update's `origins` gives the probability of each.

        Parameters
        ----------
        sensors : sequence of Sensor
            n of them, with z of one shape. Each is given those of the inputs that it takes.
        weights : (n,) array_like, optional
            Their prior probabilities, up to a factor; by default equal.
        """
        return OneOf(sensors, weights)

    def in_clutter(self, density: float, detection: float | Callable[..., Any] = 1.0) -> "Sensor":
        """Return this sensor among false points: z is then a scan (n, m), which may be empty.

        At most one point is the target's, as for the PDA filter (Bar-Shalom and Tse, Automatica
        11, 1975). An update's `origins` gives the probability of each row, and last that of none.
        The likelihood lacks the factor exp(−density × volume), since no volume is stated.

        Parameters
        ----------
        density : float
            The mean number of false points in a unit volume of z.
        detection : float or callable, default 1
            The probability that the target is among the points. As a function of the state it is
            a field of view: it is vectorised if h is, and is given the inputs that it names.
        """
        return InClutter(self, density, detection)


class Likelihood(Compound, Sensor):  # type: ignore[misc]
    """See `Sensor.likelihood`."""

    _ARGUMENTS = ("log_p", "vectorized")

    def __init__(self, log_p: Callable[..., Any], vectorized: bool = False) -> None:
        if not callable(log_p):
            raise TypeError(f"log_p must be a function (z, x), not {log_p!r}")
        self._set(log_p=log_p, vectorized=vectorized, _spec=LikelihoodSpec(log_p, vectorized))


class OneOf(Compound, Sensor):  # type: ignore[misc]
    """See `Sensor.one_of`."""

    _ARGUMENTS = ("sensors", "weights")

    def __init__(self, sensors: Sequence[Sensor], weights: Any = None) -> None:
        sensors = members(sensors, Sensor, "sensors")
        specs = tuple(map(spec_of, sensors))
        if len({isinstance(leaf, ClutterSpec) for spec in specs for leaf in _leaves(spec)}) > 1:
            raise ValueError(
                "sensors must all read scans or all read one measurement; for landmarks in "
                "clutter, write Sensor.one_of(sensors).in_clutter(density)"
            )
        if len(named := {sensor.quaternions for sensor in sensors}) > 1:
            raise ValueError(
                f"sensors must agree on the quaternions of z, but have {sorted(named)}"
            )
        widths = {s.noise.width for s in specs if isinstance(s, Spec) and s.noise and s.additive}
        if len(widths) > 1:
            raise ValueError(
                f"sensors must measure z of one size, but their R have {sorted(widths)} rows"
            )
        weights = np.ones(len(sensors)) if weights is None else checks.as_finite(weights, "weights")
        if weights.shape != (len(sensors),):
            raise ValueError(
                f"weights has shape {weights.shape}; {len(sensors)} sensors need ({len(sensors)},)"
            )
        if weights.min() < 0 or weights.max() == 0:
            raise ValueError("weights must be non-negative, and not all zero")
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights / weights.sum())
        vectorized = all(sensor.vectorized for sensor in sensors)
        spec = OneOfSpec(specs, log_weights)
        self._set(sensors=sensors, weights=read_only(weights), vectorized=vectorized, _spec=spec)
        self._set(quaternions=sensors[0].quaternions)


class InClutter(Compound, Sensor):  # type: ignore[misc]
    """See `Sensor.in_clutter`."""

    _ARGUMENTS = ("sensor", "density", "detection")

    def __init__(
        self, sensor: Sensor, density: float, detection: float | Callable[..., Any]
    ) -> None:
        kinds = set(map(type, _leaves(spec_of(sensor))))
        if ClutterSpec in kinds:
            raise ValueError("this sensor is in clutter already")
        if LikelihoodSpec in kinds:
            raise ValueError(
                "in_clutter cannot apply to Sensor.likelihood, whose z need not be a point; "
                "give log_p the whole scan as z, and count the false points there"
            )
        if (density := checks.as_number(density, "density")) < 0:
            raise ValueError(
                f"density must be 0 or more false points in a unit volume of z, not {density}"
            )
        if (
            not callable(detection)
            and not 0 <= (detection := checks.as_number(detection, "detection")) <= 1
        ):
            raise ValueError(
                f"detection must be a probability from 0 to 1, or a function, not {detection}"
            )
        self._set(sensor=sensor, density=density, detection=detection, vectorized=sensor.vectorized)
        self._set(_spec=ClutterSpec(spec_of(sensor), density, detection, sensor.vectorized))
        self._set(quaternions=sensor.quaternions)


def sensor_spec(sensor: Any) -> SensorSpec | None:
    """Return the inside of what an update was given as its sensor."""
    if sensor is not None and not isinstance(sensor, Sensor):
        raise TypeError(f"sensor must be a Sensor, not {sensor!r}; to give a covariance, write R=")
    return None if sensor is None else sensor._spec


def _leaves(spec: SensorSpec) -> list[SensorSpec]:
    if isinstance(spec, OneOfSpec):
        return [leaf for each in spec.sensors for leaf in _leaves(each)]
    return [spec]
