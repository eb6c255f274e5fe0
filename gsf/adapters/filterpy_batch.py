"""filterpy's `batch_filter` and `rts_smoother`, for a wrapped filter."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gsf.adapters.filterpy_functions import OnBranch, near
from gsf.adapters.filterpy_source import as_matrix
from gsf.adapters.moments import joint_moments
from gsf.base import checks
from gsf.base.arrays import Array
from gsf.filter import settings_of
from gsf.mixture import GaussianMixture, stack_of
from gsf.models import Motion, spec_of
from gsf.step.backward import links_of, step_back
from gsf.step.doubt import warn
from gsf.step.predict import predict

if TYPE_CHECKING:
    from gsf.adapters.filterpy import FilterpyFilter


class Batch(NamedTuple):
    """A filtered sequence, with the interval before each estimate."""

    means: Array
    covs: Array
    mixtures: list[GaussianMixture]
    dts: list[Any]


class Variations(NamedTuple):
    """How the predictions so far differed from those that `rts_smoother` makes again.

    The inputs themselves are not kept, since a loop may run for ever.
    """

    kinds: frozenset[str] = frozenset()  # keys of _REMEDIES
    last_Q: bytes | None = None

    def including(self, kind: str) -> "Variations":
        """Note one kind of difference."""
        return self if kind in self.kinds else self._replace(kinds=self.kinds | {kind})

    def after(self, Q: Any, has_own_model: bool, has_own_dt: bool) -> "Variations":
        """Note a prediction, or a run of them."""
        noted = self.including("fx") if has_own_model else self
        noted = noted.including("dts") if has_own_dt else noted
        if type(Q) is not np.ndarray:
            Q = np.array(Q if isinstance(Q, list | tuple | int | float) else (), dtype=float)
        if (key := Q.tobytes()) == self.last_Q:
            return noted
        return (noted if self.last_Q is None else noted.including("Qs"))._replace(last_Q=key)


_REMEDIES = {
    "fx": (
        "had inputs or an fx of their own, which rts_smoother cannot repeat, so its result may be "
        "far off. Call smooth(zs, motion_inputs=[...]) on a filter that is at the start"
    ),
    "dts": "had a dt of their own, but rts_smoother uses the filter's for all; pass dts=",
    "Qs": "had another Q, but rts_smoother uses the present one for all; pass Qs=",
}


def _each(given: Any, default: Any, count: int, name: str) -> list[Any]:
    """Read None, a scalar or a list as one value for each step."""
    if given is None or np.isscalar(given):
        return [default if given is None else given] * count
    if len(given) < count:
        raise ValueError(f"{name} has {len(given)} entries, but {count} are needed")
    return [default if value is None else value for value in given]


def batch_filter(flt: "FilterpyFilter", zs: Sequence[Any], Rs: Any, dts: Any, saver: Any) -> Batch:
    """Step through `zs`."""
    if not hasattr(zs, "__len__"):
        raise TypeError("zs must be a list of measurements")
    count, dim, dts = len(zs), len(flt.x), _each(dts, flt._dt, len(zs), "dts")
    batch = Batch(np.empty((count, dim)), np.empty((count, dim, dim)), [], dts)
    for i, (z, R, dt) in enumerate(zip(zs, _each(Rs, None, count, "Rs"), dts, strict=False)):
        flt.predict(dt)
        flt.update(z, R)
        batch.means[i], batch.covs[i] = flt.x, flt.P
        batch.mixtures.append(flt.mixture)
        if saver is not None:
            saver.save()
    return batch


def rts_smoother(
    flt: "FilterpyFilter", Xs: Any, Ps: Any, Qs: Any, dts: Any
) -> tuple[Array, Array, Array]:
    """Go back through the estimates, predicting from each again."""
    means, covs = checks.as_finite(Xs, "Xs"), checks.as_finite(Ps, "Ps")
    if len(means) != len(covs):
        raise ValueError(f"Xs has {len(means)} entries and Ps has {len(covs)}; they must agree")
    shape, (count, dim), angles = means.shape, (len(means), len(flt.x)), settings_of(flt).angles
    means, gains = means.reshape(count, dim), np.zeros((count, dim, dim))
    mixtures, intervals = _filtered(flt, means, covs, dts)
    if not _is_last_batch(flt, means, covs):
        given = {"dts": dts, "Qs": Qs}
        for kind in sorted(flt._variations.kinds):
            if given.get(kind) is None:
                warn(f"some of this filter's predictions {_REMEDIES[kind]}")
    noises, settings = _each(Qs, flt.Q, count, "Qs"), settings_of(flt)
    stacks = [stack_of(mixture) for mixture in mixtures]
    for k in reversed(range(count - 1)):
        fx = OnBranch(flt.fx, means[k].copy(), angles, None) if angles.any() else flt.fx
        motion = spec_of(Motion(fx, as_matrix(noises[k + 1], dim)))
        linear = predict(stacks[k], motion, float(intervals[k]), {}, settings).linear
        assert linear is not None
        stacks[k] = step_back(stacks[k + 1], links_of(linear), settings)
        mean, covs[k] = stacks[k].moments()
        means[k], gains[k] = near(mean, means[k], angles), joint_moments(linear).gain()
    return means.reshape(shape), covs, gains


def _is_last_batch(flt: "FilterpyFilter", means: Array, covs: Array) -> bool:
    batch = flt._batch
    return bool(batch and np.array_equal(means, batch.means) and np.array_equal(covs, batch.covs))


def _filtered(
    flt: "FilterpyFilter", means: Array, covs: Array, dts: Any
) -> tuple[list[GaussianMixture], list[Any]]:
    """Return the estimates, and the interval after each."""
    intervals, batch = _each(dts, flt._dt, max(len(means) - 1, 0), "dts"), flt._batch
    if batch is None or not _is_last_batch(flt, means, covs):
        angles = flt.mixture.angles
        return [
            GaussianMixture.gaussian(*each, angles) for each in zip(means, covs, strict=True)
        ], intervals
    # batch_filter's intervals come before their estimates, and those are the ones that happened.
    return batch.mixtures, batch.dts[1:] if dts is None or intervals == batch.dts else intervals
