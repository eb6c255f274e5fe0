"""The Gaussian mixture: a filter's prior, its posterior, or its noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf import kernels
from gsf.base import checks, density, merging
from gsf.base.arrays import Array, Mask, Stack, read_only, rows_of, squares, triangular, wrap_where
from gsf.base.checkpoints import FORMAT, check_format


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
        The coordinates that are angles in radians. They are kept in [-π, π).
    """

    _angles: Mask
    # Under a switching motion, how many components each motion has; they stand in that order.
    _motions: tuple[int, ...] | None = None
    _packed: Array | None = None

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
        self._angles = checks.index_mask(checks.as_indices(angles, "angles"), dim, "angles")
        self._stack = Stack(log_weights, wrap_where(means, self._angles), factors)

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

    @classmethod
    def _of(cls, stack: Stack, angles: Mask) -> "GaussianMixture":
        """Wrap components that the library made itself, with no checks."""
        mixture = cls.__new__(cls)
        mixture._stack, mixture._angles = stack, angles
        return mixture

    @classmethod
    def _of_packed(cls, packed: Array, angles: Mask) -> "GaussianMixture":
        """Wrap one Gaussian as `gsf.kernels.idle` packs it, and unpack it only on demand."""
        mixture = cls.__new__(cls)
        mixture._packed, mixture._angles = packed, angles
        return mixture

    def _settled(self) -> "GaussianMixture":
        """Return a single Gaussian packed, so that the next step tries the shortcut."""
        _, means, factors = self._stack
        return self._of_packed(np.concatenate([means[0], factors.ravel()]), self._angles)

    @cached_property
    def _stack(self) -> Stack:
        dim, packed = len(self._angles), self._packed
        assert packed is not None
        return Stack(
            np.zeros(1), packed[None, :dim], packed[dim : dim + dim * dim].reshape(1, dim, dim)
        )

    @property
    def weights(self) -> Array:
        """The weights (k,), which sum to 1."""
        return read_only(np.exp(self._stack.log_weights))

    @property
    def means(self) -> Array:
        """The components' means (k, d)."""
        return read_only(self._stack.means)

    @property
    def covs(self) -> Array:
        """The components' covariances (k, d, d)."""
        return read_only(self._covs)

    @property
    def angles(self) -> tuple[int, ...]:
        """The coordinates that are angles."""
        return tuple(np.flatnonzero(self._angles).tolist())

    @cached_property
    def _covs(self) -> Array:
        return squares(self._stack.factors)

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        if self._packed is None:
            return kernels.mean_and_cov(self._stack, self._angles)
        dim = len(self._angles)
        factor = self._packed[dim : dim + dim * dim].reshape(dim, dim)
        return self._packed[:dim].copy(), factor.dot(factor.T)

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
        points, dim = checks.as_finite(x, "x"), len(self._angles)
        if dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (dim,):
            raise ValueError(
                f"x has shape {points.shape}; this mixture needs ({dim},) or (n, {dim})"
            )
        values = density.log_density(self._stack, self._angles, points.reshape(-1, dim))
        return values.reshape(points.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x`, with the shapes of `logpdf`."""
        return np.exp(self.logpdf(x))

    def sample(self, size: int, rng: np.random.Generator | int) -> Array:
        """Return `size` draws (size, d), using a Generator or a seed."""
        if not isinstance(size, int | np.integer) or size < 0:
            raise ValueError(f"size must be a whole number from 0, not {size!r}")
        rng = np.random.default_rng(rng)
        labels = rng.choice(len(self), size=size, p=self.weights)
        draws = rng.standard_normal((size, len(self._angles)))
        groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        for rows, mean, factor in zip(groups, self._stack.means, self._stack.factors, strict=False):
            draws[rows] = mean + draws[rows] @ factor.T
        return wrap_where(draws, self._angles)

    def marginal(self, dims: Iterable[int]) -> "GaussianMixture":
        """Return the mixture of the coordinates `dims`, in that order."""
        kept = list(checks.as_indices(dims, "dims"))
        checks.check_dimension(len(kept), "dims")
        checks.index_mask(tuple(kept), len(self._angles), "dims")
        log_weights, means, factors = self._stack
        stack = Stack(
            log_weights, np.ascontiguousarray(means[:, kept]), triangular(factors[:, kept])
        )
        return self._of(stack, self._angles[kept])

    def reduce(self, max_components: int) -> "GaussianMixture":
        """Return at most `max_components` components with the same mean and covariance.

        The cheapest pair by the cost of Runnalls (IEEE Trans. AES 43(3), 2007) is merged, again
        and again. While more than 512 are left, pairs are sought among neighbours only.
        """
        cap = checks.component_cap(max_components)
        if len(self) <= cap:
            return self._of(self._stack, self._angles)
        return self._of(merging.merge(self._weighted(), self._angles, cap), self._angles)

    def modes(self) -> tuple[Mode, ...]:
        """Return the local maxima that the components' means climb to, heaviest first.

        The method is that of Carreira-Perpiñán (IEEE Trans. PAMI 22(11), 2000).
        """
        locations, masses = density.find_modes(self._stack, self._angles)
        return tuple(Mode(read_only(x), float(m)) for x, m in zip(locations, masses, strict=True))

    def _weighted(self) -> Stack:
        """Return the components that have any weight."""
        return rows_of(self._stack, self._stack.log_weights > -np.inf)

    def __len__(self) -> int:
        return len(self._stack.log_weights)

    def __repr__(self) -> str:
        angles = f", angles={list(self.angles)}" if self.angles else ""
        return f"<GaussianMixture: {len(self)} components, {len(self._angles)}-D{angles}>"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "angles": self._angles,
            "motions": self._motions,
            "settled": self._packed is not None,
            **self._stack._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        # Copies, since an unpickled array may be read-only or mapped from a file.
        self._stack = Stack(*(np.array(state[name]) for name in Stack._fields))
        self._angles = np.array(state["angles"])
        self._motions = state.get("motions")
        self._packed = self._settled()._packed if state.get("settled") else None
