"""The Gaussian mixture: a filter's prior, its posterior, or its noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf.base import checks, density, merging
from gsf.base.angles import narrowed
from gsf.base.arrays import Array, read_only, squares, triangular, wrap_where
from gsf.base.checkpoints import FORMAT, check_format
from gsf.base.quantiles import quantiles
from gsf.base.stack import Stack

_EVEN = 9.0  # the sd from which an angle's density is flat to the last digit


@dataclass(frozen=True)
class Mode:
    """A local maximum of a mixture's density.

    Attributes
    ----------
    location : (d,) ndarray
        Where the maximum is.
    mass : float
        The weight of the components whose means climb to it.
    """

    location: Array
    mass: float


class GaussianMixture:
    """An immutable weighted sum of k Gaussians in d dimensions; ``len`` gives k.

    Parameters
    ----------
    weights : (k,) array_like
        Non-negative, and normalised on the way in.
    means : (k, d) array_like
        In one dimension, (k,) will do.
    covs : (k, d, d) array_like
        Symmetric and positive semi-definite. In one dimension, (k,) variances will do.
    angles : sequence of int, optional
        The coordinates that are angles in radians. They are kept in [-π, π). An sd of π or more
        means that an angle is unknown, and a filter holds it at π.
    """

    def __init__(
        self, weights: ArrayLike, means: ArrayLike, covs: ArrayLike, angles: Iterable[int] = ()
    ) -> None:
        weights = checks.as_vector(checks.as_finite(weights, "weights"), "weights")
        means, covs = checks.as_finite(means, "means"), checks.as_floats(covs, "covs")
        count = len(weights)
        if count > checks.MAX_COMPONENTS:
            raise ValueError(
                f"{count} components given; at most {checks.MAX_COMPONENTS} are allowed"
            )
        if weights.min() < 0 or weights.max() == 0:
            raise ValueError("weights must be non-negative, and not all zero")
        if means.shape == (count,):
            means = means[:, None]
        if means.ndim != 2 or len(means) != count:
            raise ValueError(
                f"means has shape {means.shape}; weights of shape {weights.shape} need ({count}, d)"
            )
        dim = means.shape[1]
        checks.check_dimension(dim, "the mixture")
        if dim == 1 and covs.shape in ((count,), (count, 1)):
            covs = covs.reshape(count, 1, 1)
        if covs.shape != (count, dim, dim):
            raise ValueError(
                f"covs has shape {covs.shape}; means {means.shape} need {(count, dim, dim)}"
            )
        factors, _ = checks.factorise(covs, "covs" if count > 1 else "the covariance")
        weights /= weights.max()
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights / weights.sum())
        mask = checks.index_mask(checks.as_indices(angles, "angles"), dim, "angles")
        self._stack = Stack.of(log_weights, wrap_where(means, mask), factors, mask)

    @classmethod
    def gaussian(
        cls, mean: ArrayLike, cov: ArrayLike, angles: Iterable[int] = ()
    ) -> "GaussianMixture":
        """Return the single Gaussian with `mean` (d,) and `cov` (d, d), or variances (d,)."""
        mean = checks.as_vector(checks.as_finite(mean, "mean"), "mean")
        cov, shape = checks.as_covariance(cov, "cov"), (len(mean), len(mean))
        if cov.shape != shape:
            raise ValueError(
                f"cov has shape {cov.shape}; a mean of shape {mean.shape} needs {shape}"
            )
        return cls([1.0], mean[None], cov.reshape(1, *shape), angles)

    @property
    def weights(self) -> Array:
        """The weights (k,), which sum to 1."""
        return read_only(self._stack.weights)

    @property
    def means(self) -> Array:
        """The components' means (k, d)."""
        return read_only(self._means)

    @property
    def covs(self) -> Array:
        """The components' covariances (k, d, d)."""
        return read_only(self._covs)

    @property
    def angles(self) -> tuple[int, ...]:
        """The coordinates that are angles."""
        return tuple(np.flatnonzero(self._stack.angles).tolist())

    @cached_property
    def _means(self) -> Array:
        return np.ascontiguousarray(self._stack.means)

    @cached_property
    def _covs(self) -> Array:
        return squares(self._stack.factors)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return self._stack.moments()

    def mean(self) -> Array:
        """Return the mean (d,). Angles are averaged as offsets from their circular mean."""
        return self._moments[0].copy()

    def cov(self) -> Array:
        """Return the covariance (d, d)."""
        return self._moments[1].copy()

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log density.

        An angle has the wrapped normal density. A singular component has the density within its
        own subspace, and none outside it.

        Parameters
        ----------
        x : (d,) or (..., d) array_like
            One point or many. In one dimension, a scalar or (n,) will do.

        Returns
        -------
        float or (...) ndarray
        """
        points, dim = checks.as_finite(x, "x"), self._stack.dim
        if dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (dim,):
            raise ValueError(
                f"x has shape {points.shape}; this mixture needs ({dim},) or (n, {dim})"
            )
        values = density.log_density(narrowed(self._stack, _EVEN), points.reshape(-1, dim))
        return values.reshape(points.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x`, with the shapes of `logpdf`."""
        return np.exp(self.logpdf(x))

    def quantile(self, q: ArrayLike) -> Array:
        """Return for each coordinate the value that has the probability `q` below it.

        An angle's circle is cut open opposite to its mean. So its quantiles are in order and
        within π of the mean, and may lie outside [-π, π).

        Parameters
        ----------
        q : float or (levels,) array_like
            From 0 to 1.

        Returns
        -------
        (d,) or (levels, d) ndarray
        """
        levels = checks.as_floats(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be probabilities from 0 to 1, not {levels.tolist()}")
        return quantiles(self._stack, levels.ravel()).reshape(*levels.shape, self._stack.dim)

    def sample(self, size: int, rng: np.random.Generator | int) -> Array:
        """Return `size` draws (size, d), using a Generator or a seed."""
        check_size(size)
        rng = np.random.default_rng(rng)
        labels = rng.choice(len(self), size=size, p=self.weights)
        draws = rng.standard_normal((size, self._stack.dim))
        groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        for rows, mean, factor in zip(groups, self._stack.means, self._stack.factors, strict=False):
            draws[rows] = mean + draws[rows] @ factor.T
        return wrap_where(draws, self._stack.angles)

    def marginal(self, dims: Iterable[int]) -> "GaussianMixture":
        """Return the mixture of the coordinates `dims`, in that order."""
        kept = list(checks.as_indices(dims, "dims"))
        checks.check_dimension(len(kept), "dims")
        checks.index_mask(tuple(kept), self._stack.dim, "dims")
        whole = self._stack
        factors = triangular(whole.factors[:, kept])
        return mixture_of(
            Stack.of(whole.log_weights, whole.means[:, kept], factors, whole.angles[kept])
        )

    def reduce(self, max_components: int) -> "GaussianMixture":
        """Return at most `max_components` components with the same mean and covariance.

        The cheapest pair by the cost of Runnalls (IEEE Trans. AES 43(3), 2007) is merged, again
        and again. While more than 512 are left, pairs are sought among neighbours only.
        """
        cap = checks.component_cap(max_components)
        if len(self) <= cap:
            return mixture_of(self._stack.take(slice(None)))
        return mixture_of(merging.merge(self._stack.weighted(), cap))

    def modes(self) -> tuple[Mode, ...]:
        """Return the local maxima that the components' means climb to, heaviest first.

        The method is that of Carreira-Perpiñán (IEEE Trans. PAMI 22(11), 2000).
        """
        locations, masses = density.find_modes(self._stack)
        return tuple(Mode(read_only(x), float(m)) for x, m in zip(locations, masses, strict=True))

    def __len__(self) -> int:
        return len(self._stack)

    def __repr__(self) -> str:
        angles = f", angles={list(self.angles)}" if self.angles else ""
        return f"<GaussianMixture: {len(self)} components, {self._stack.dim}-D{angles}>"

    def __getstate__(self) -> dict[str, Any]:
        names = "angles", "motions", "log_weights", "means", "factors"
        return {"format": FORMAT, **{name: getattr(self._stack, name) for name in names}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        parts = state["log_weights"], state["means"], state["factors"]
        # A copy, since an unpickled array may be read-only or mapped from a file.
        self._stack = Stack.of(*parts, np.array(state["angles"]))
        self._stack.motions = state.get("motions")


def check_size(size: Any) -> None:
    """Refuse what is no number of draws."""
    if not isinstance(size, int | np.integer) or size < 0:
        raise ValueError(f"size must be a whole number from 0, not {size!r}")


def stack_of(mixture: GaussianMixture) -> Stack:
    """Return the inside of a mixture."""
    return mixture._stack


def mixture_of(stack: Stack) -> GaussianMixture:
    """Wrap components that the library made itself, with no checks."""
    mixture = GaussianMixture.__new__(GaussianMixture)
    mixture._stack = stack
    return mixture
