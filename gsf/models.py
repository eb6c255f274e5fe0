"""How the state moves, and how it is measured."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from gsf.base import checks
from gsf.base.arrays import read_only
from gsf.base.checkpoints import Stored
from gsf.mixture import GaussianMixture, mixture_of, stack_of
from gsf.step.model.noise import as_noise
from gsf.step.model.spec import LinearMap, Spec, as_matrix  # Old pickles name LinearMap here.


def _linear_map(value: Any, name: str) -> LinearMap:
    return LinearMap(
        value if callable(value) else as_matrix(checks.as_finite(value, name), name), name
    )


def _prepare(model: Any, function: str, noise: str, angles: tuple[int, ...] = ()) -> None:
    """Check the fields with these names, and give the model its inside."""
    if not callable(getattr(model, function)):
        kind = type(model).__name__
        raise TypeError(f"{function} must be a function; for a matrix use {kind}.linear")
    value = getattr(model, noise)
    fixed = None if callable(value) else as_noise(value, noise)
    if fixed is not None and not isinstance(value, GaussianMixture):
        object.__setattr__(model, noise, read_only(fixed.peak_cov))
    if fixed is not None and model.additive:
        checks.index_mask(angles, fixed.width, "angles")
    spec = Spec(
        name=function,
        function=getattr(model, function),
        vectorized=model.vectorized,
        additive=model.additive,
        noise=fixed,
        noise_function=value if fixed is None else None,
        angles=angles,
    )
    object.__setattr__(model, "_spec", spec)


def spec_of(model: "Motion | Sensor") -> Spec:
    """Return the inside of a model that is not made of others."""
    return model._spec


@dataclass(frozen=True, eq=False)
class Motion(Stored):
    """A motion model x′ = f(x, dt) + w.

    Parameters
    ----------
    f : callable
        ``f(x, dt, **inputs)`` returns the next state. It may write to `x`.
    Q : (d, d) or (d,) array_like, GaussianMixture or callable
        The covariance of w, its variances or its mixture; or a function that returns one of
        those, given dt and whichever of the step's inputs it names.
    vectorized : bool, default False
        If true, `f` takes and returns (points, d), which is much faster than (d,) at a time.
    additive : bool, default True
        If false, the noise enters inside: ``f(x, w, dt, **inputs)``, with w of any size.
        Components are then split along the noise too.
    """

    f: Callable[..., Any]
    Q: Any
    vectorized: bool = False
    _: KW_ONLY
    additive: bool = True
    _spec: Spec = field(init=False, repr=False)

    def __post_init__(self) -> None:
        _prepare(self, "f", "Q")

    @classmethod
    def linear(cls, F: Any, Q: Any) -> "Motion":
        """Return the model x′ = F x + w, which is applied exactly and never probed.

        `F` is a matrix (d, d) or a function of dt, and `Q` is as for `Motion`.
        """
        return cls(_linear_map(F, "F"), Q, vectorized=True)

    @staticmethod
    def switching(motions: Sequence["Motion"], transition: Any, start: Any = None) -> "Motion":
        """Return a motion that switches among several, as a Markov chain.

        This is the model of the IMM filter (Blom and Bar-Shalom, IEEE Trans. AC 33(8), 1988), but
        each motion keeps a mixture of its own. See `GaussianSumFilter.motion_probabilities`.

        Parameters
        ----------
        motions : sequence of Motion
            n of them, on one state. Each is given those of a step's inputs that it takes.
        transition : (n, n) array_like or callable
            ``transition[i, j]`` is the probability of going from i to j at a prediction; or a
            function of dt that returns that matrix.
        start : (n,) array_like, optional
            The probabilities before the first prediction; by default equal.
        """
        from gsf.compound import Switching

        return Switching(motions, transition, start)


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
    """

    h: Callable[..., Any]
    R: Any
    angles: Sequence[int] = ()
    vectorized: bool = False
    _: KW_ONLY
    additive: bool = True
    _spec: Spec = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles", checks.as_indices(self.angles, "angles"))
        _prepare(self, "h", "R", tuple(self.angles))

    @classmethod
    def linear(cls, H: Any, R: Any, angles: Sequence[int] = ()) -> "Sensor":
        """Return the model z = H x + v, which is applied exactly and never probed.

        `H` is a matrix (m, d) or a function of the update's inputs; the rest is as for `Sensor`.
        """
        return cls(_linear_map(H, "H"), R, angles, vectorized=True)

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
        from gsf.compound import Likelihood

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
            In m dimensions, with the sensor's `angles`.
        """
        from gsf.sensing import predict_z

        checks.check_kind(mixture, GaussianMixture, "mixture")
        return mixture_of(predict_z(stack_of(mixture), self, inputs))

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
        from gsf.compound import OneOf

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
        from gsf.compound import InClutter

        return InClutter(self, density, detection)
