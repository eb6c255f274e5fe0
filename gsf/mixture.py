"""The Gaussian mixture: a filter's prior, its posterior, or its noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gsf.base import attitudes, checks, density, merging
from gsf.base.angles import narrowed
from gsf.base.arrays import Array, read_only, squares, wrap_where
from gsf.base.chart import Chart, central_chart, charted, in_own_charts, moments, recharted
from gsf.base.checkpoints import FORMAT, check_format
from gsf.base.quantiles import quantiles
from gsf.base.quaternions import (
    NO_ROW_FOR_W,
    Named,
    coordinates_of,
    quaternions_in,
    read_quaternions,
)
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
    quaternions : sequence of (x, y, z, w), optional
        The indices of each unit quaternion in the state. `covs` then lack the row of each w. The
        rows of x, y and z are a small rotation e about the world's axes, in radians, from the
        component's own mean: ``Rotation.from_rotvec(e) * Rotation.from_quat(mean)``. An sd of π
        or more means unknown: any turn about one such axis, and any attitude if there are more.
    """

    _moments: tuple[Array, Array] | None = None

    def __init__(
        self,
        weights: ArrayLike,
        means: ArrayLike,
        covs: ArrayLike,
        angles: Iterable[int] = (),
        *,
        quaternions: Iterable[Iterable[int]] = (),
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
        named, indices = read_quaternions(quaternions), checks.as_indices(angles, "angles")
        shape, chart = means.shape, _chart_about(means, named, "means") if named else None
        checks.index_mask(indices, shape[1], "angles")
        if chart is not None:
            means[:, chart.quaternions.places] = 0.0
            means = means[:, chart.quaternions.kept]
        dim = means.shape[1]
        checks.check_dimension(dim, "the mixture")
        if dim == 1 and covs.shape in ((count,), (count, 1)):
            covs = covs.reshape(count, 1, 1)
        if covs.shape != (count, dim, dim):
            raise ValueError(
                f"covs has shape {covs.shape}; means {shape} need {(count, dim, dim)}"
                + (f": {NO_ROW_FOR_W}" if named else "")
            )
        factors, _ = checks.factorise(covs, "covs" if count > 1 else "the covariance")
        weights /= weights.max()
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights / weights.sum())
        mask = checks.index_mask(coordinates_of(indices, named, "angles"), dim, "angles")
        self._stack = charted(Stack.of(log_weights, wrap_where(means, mask), factors, mask), chart)

    @classmethod
    def gaussian(
        cls,
        mean: ArrayLike,
        cov: ArrayLike,
        angles: Iterable[int] = (),
        *,
        quaternions: Iterable[Iterable[int]] = (),
    ) -> "GaussianMixture":
        """Return the single Gaussian with `mean` (d,) and `cov` (d, d), or variances (d,).

        `angles` and `quaternions` are as for `GaussianMixture`.
        """
        mean = checks.as_vector(checks.as_finite(mean, "mean"), "mean")
        if named := read_quaternions(quaternions):
            _chart_about(mean[None], named, "mean")
        cov, shape = checks.as_covariance(cov, "cov"), 2 * (len(mean) - len(named),)
        if cov.shape != shape:
            raise ValueError(
                f"cov has shape {cov.shape}; a mean of shape {mean.shape} needs {shape}"
                + (f": {NO_ROW_FOR_W}" if named else "")
            )
        return cls([1.0], mean[None], cov.reshape(1, *shape), angles, quaternions=named)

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
        """The components' covariances (k, d, d), each about its own mean."""
        return read_only(self._covs)

    @property
    def angles(self) -> tuple[int, ...]:
        """The coordinates that are angles."""
        chart, angles = self._stack.chart, self._stack.angles
        angles = chart.quaternions.state_angles(angles) if chart else angles
        return tuple(np.flatnonzero(angles).tolist())

    @property
    def quaternions(self) -> tuple[tuple[int, ...], ...]:
        """The indices of each quaternion's x, y, z and w."""
        return self._stack.chart.quaternions.named if self._stack.chart else ()

    @property
    def _size(self) -> int:
        return self._stack.dim + len(self.quaternions)

    @cached_property
    def _means(self) -> Array:
        chart, means = self._stack.chart, self._stack.means
        return chart.states(means) if chart else np.ascontiguousarray(means)

    @cached_property
    def _covs(self) -> Array:
        return squares((in_own_charts(self._stack) if self._stack.chart else self._stack).factors)

    def mean(self) -> Array:
        """Return the mean (d,).

        Angles are averaged as offsets from their circular mean, and quaternions as by Markley et
        al. (J. Guid. Control Dyn. 30(4), 2007).
        """
        return moments_of(self)[0].copy()

    def cov(self) -> Array:
        """Return the covariance (d, d) about `mean`. It has no row for a quaternion's w."""
        return moments_of(self)[1].copy()

    def logpdf(self, x: ArrayLike) -> Any:
        """Return the log density.

        An angle has the wrapped normal density. A singular component has the density within its
        own subspace, and none outside it. A quaternion's is per cubic radian of small rotations, of
        which there are 8 π² in all.

        Parameters
        ----------
        x : (d,) or (..., d) array_like
            One point or many. In one dimension, a scalar or (n,) will do.

        Returns
        -------
        float or (...) ndarray
        """
        points, dim = checks.as_finite(x, "x"), self._size
        if dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (dim,):
            raise ValueError(
                f"x has shape {points.shape}; this mixture needs ({dim},) or (n, {dim})"
            )
        stack, rows = narrowed(self._stack, _EVEN), points.reshape(-1, dim)
        if (chart := self._stack.chart) is None:
            values = density.log_density(stack, rows)
        else:
            chart.quaternions.check_lengths(rows, "x")
            values = attitudes.log_density(charted(stack, chart), rows)
        return values.reshape(points.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at `x`, with the shapes of `logpdf`."""
        return np.exp(self.logpdf(x))

    def quantile(self, q: ArrayLike) -> Array:
        """Return for each coordinate the value that has the probability `q` below it.

        An angle's circle is cut open opposite to its mean. So its quantiles are in order and
        within π of the mean, and may lie outside [-π, π). A quaternion has none.

        Parameters
        ----------
        q : float or (levels,) array_like
            From 0 to 1.

        Returns
        -------
        (d,) or (levels, d) ndarray
        """
        if self.quaternions:
            raise ValueError(
                f"a quaternion, here {list(self.quaternions)}, has no quantiles; take the marginal "
                "of the other entries, or propagate the mixture to an angle such as the heading"
            )
        levels = checks.as_floats(q, "q")
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be probabilities from 0 to 1, not {levels.tolist()}")
        return quantiles(self._stack, levels.ravel()).reshape(*levels.shape, self._stack.dim)

    def sample(self, size: int, rng: np.random.Generator | int) -> Array:
        """Return `size` draws (size, d), using a Generator or a seed."""
        check_size(size)
        rng = np.random.default_rng(rng)
        if self.quaternions:
            return attitudes.draw(self._stack, size, rng)
        return density.draw(self._stack, size, rng)[0]

    def marginal(self, dims: Iterable[int]) -> "GaussianMixture":
        """Return the mixture of the entries `dims`, in that order; of a quaternion, all or none."""
        kept = list(checks.as_indices(dims, "dims"))
        checks.check_dimension(len(kept), "dims")
        checks.index_mask(tuple(kept), self._size, "dims")
        stack = self._stack
        return mixture_of(attitudes.marginal(stack, kept) if stack.chart else stack.marginal(kept))

    def reduce(self, max_components: int) -> "GaussianMixture":
        """Return at most `max_components` components with the same mean and covariance.

        The cheapest pair by the cost of Runnalls (IEEE Trans. AES 43(3), 2007) is merged, again
        and again. While more than 512 are left, pairs are sought among neighbours only.
        """
        cap = checks.component_cap(max_components)
        if len(self) <= cap:
            return mixture_of(charted(self._stack.take(slice(None)), self._stack.chart))
        stack = self._stack
        stack = recharted(stack, central_chart(stack)[0]) if stack.chart else stack
        return mixture_of(charted(merging.merge(stack.weighted(), cap), stack.chart))

    def modes(self) -> tuple[Mode, ...]:
        """Return the local maxima that the components' means climb to, heaviest first.

        The method is that of Carreira-Perpiñán (IEEE Trans. PAMI 22(11), 2000).
        """
        locations, masses = (attitudes if self.quaternions else density).find_modes(self._stack)
        return tuple(Mode(read_only(x), float(m)) for x, m in zip(locations, masses, strict=True))

    def __len__(self) -> int:
        return len(self._stack)

    def __repr__(self) -> str:
        angles = f", angles={list(self.angles)}" if self.angles else ""
        quaternions = f", quaternions={list(self.quaternions)}" if self.quaternions else ""
        return f"<GaussianMixture: {len(self)} components, {self._size}-D{angles}{quaternions}>"

    def __getstate__(self) -> dict[str, Any]:
        names = "angles", "motions", "log_weights", "means", "factors"
        state = {"format": FORMAT, **{name: getattr(self._stack, name) for name in names}}
        if self.quaternions:
            state.update(quaternions=self.quaternions, references=self._stack.chart.references)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        parts = state["log_weights"], state["means"], state["factors"]
        # A copy, since an unpickled array may be read-only or mapped from a file.
        self._stack = Stack.of(*parts, np.array(state["angles"]))
        self._stack.motions = state.get("motions")
        if named := state.get("quaternions"):
            quaternions = quaternions_in(named, self._stack.dim + len(named), "the state")
            self._stack.chart = Chart(quaternions, np.array(state["references"]))


def _chart_about(means: Array, named: Named, name: str) -> Chart:
    """Check the quaternions of `means` (k, d), and return the chart about each."""
    quaternions = quaternions_in(named, means.shape[1], "the state")
    quaternions.check_lengths(means, name)
    return Chart(quaternions, quaternions.of_states(means))


def check_size(size: Any) -> None:
    """Refuse what is no number of draws."""
    if not isinstance(size, int | np.integer) or size < 0:
        raise ValueError(f"size must be a whole number from 0, not {size!r}")


def stack_of(mixture: GaussianMixture) -> Stack:
    """Return the inside of a mixture."""
    return mixture._stack


def moments_of(mixture: GaussianMixture) -> tuple[Array, Array]:
    """Return the mean and the covariance, read-only."""
    if mixture._moments is None:  # Most steps ask, and `cached_property` takes a lock.
        mean, cov = moments(mixture._stack)
        mean.setflags(write=False)
        cov.setflags(write=False)
        mixture._moments = mean, cov
    return mixture._moments


def mixture_of(stack: Stack) -> GaussianMixture:
    """Wrap components that the library made itself, with no checks."""
    mixture = GaussianMixture.__new__(GaussianMixture)
    mixture._stack = stack
    return mixture
