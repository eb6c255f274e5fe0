"""A sensor with its noise inside whose output is flat in places: a sign, a rounding or a clip.

A reading on a flat has a probability and no density, and no linear model can tell how much. One
beside a flat may be out of sight of every sigma point. Both are products over the state and the
noise together.
"""

import functools

import numpy as np

from gsf.base.arrays import Array, Mask, read_only, wrap_where
from gsf.base.lattice import cached_normal_points
from gsf.base.stack import Stack
from gsf.step.check.result import Conditioned
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.product import Product, multiplied
from gsf.step.likelihood.reading import as_conditioned
from gsf.step.model.binding import step_model
from gsf.step.model.calls import Call, call_where_defined, has_value
from gsf.step.model.evaluation import of_outputs
from gsf.step.model.measurement import Measurement, with_gaps
from gsf.step.model.noise import augment, no_noise, states_alone
from gsf.step.settings import Settings
from gsf.step.split.linearise import sharpened

WARNING = (
    "h is flat in its noise where z lies, as a sign, a rounding or a clip is, so z has a "
    "probability and no density. With additive=False such an update is slow and only approximate; "
    "give that probability to Sensor.likelihood"
)
_NEAR, _FAR, _FARTHEST, _SURVEY = 12, 8, 30.0, 1024
_NUDGES = 1e-6, 1e-3  # of the state and of the noise, in sds
_SOFTNESS = 1 / 30  # of the way from z to the nearest flat, which must then weigh nothing
_SCANS, _ZOOMS, _ZOOM = 2, 3, 16


def condition_on_flats(
    prior: Stack, measurement: Measurement, usual: Conditioned, settings: Settings
) -> Conditioned:
    """Return the `usual` result of a measurement, unless a flat spoils it."""
    z, model = measurement
    if model.inside is None or not model.inside.terms.factors.any():
        return usual
    joint = augment(prior, model.inside)
    points = _spread(joint, _pairs(joint.dim, prior.dim), 2)
    outputs, flats = _flats_at(points, model.call)
    is_common = flats[:_NEAR].mean(axis=0) > 0.15
    for i, level in enumerate(z.tolist()):
        # A narrow flat lies between the points. Looking takes more calls, so it needs a sign:
        # other flats, or a round number such as the 0 of a dead zone.
        is_likely = is_common[i] or float(f"{level:.3g}") == level
        if is_likely and (hit := _meeting(level, i, model.call, points[::2], outputs)) is not None:
            more = _flats_at(np.array([hit, hit + (points[1] - points[0])]), model.call)
            outputs, flats = np.vstack([outputs, more[0]]), np.vstack([flats, more[1]])
    if not (is_common.any() or (flats & (outputs == z)).any()):
        return usual

    unit = cached_normal_points(_SURVEY, joint.dim)
    near, wide = (call_where_defined(model.call, _spread(joint, s * unit)).outputs for s in (1, 3))
    atoms = (np.vstack([outputs, near, wide]) == z).any(axis=0)
    misses = wrap_where(z - near[has_value(near)], model.call.output_angles)
    if len(misses) < 2:
        return usual
    gaps = np.where(flats, np.abs(wrap_where(z - outputs, model.call.output_angles)), np.inf)
    # An entry that has no flat needs only to be soft beside its own spread.
    gaps = np.where(flats.any(axis=0), gaps.min(axis=0), 3 * misses.std(axis=0))
    softness = np.where(gaps > 0, _SOFTNESS * gaps, 1.0)
    levels = np.where(flats & (outputs != z), outputs, np.nan)
    product = _product(joint, measurement, atoms, softness, levels, settings)
    if not len(product.stack):
        return usual._replace(met_flat=True)
    states = states_alone(product.stack, prior.angles)
    result = as_conditioned(prior, product._replace(stack=states), len(z))
    innovation, cov = misses.mean(axis=0), np.atleast_2d(np.cov(misses.T))
    if model.call.observed is not None:
        innovation, cov = with_gaps(model.call.observed, innovation, cov)
    return result._replace(
        innovation=read_only(innovation), innovation_cov=read_only(cov), met_flat=bool(atoms.any())
    )


def _flats_at(pairs: Array, call: Call) -> tuple[Array, Mask]:
    """Return the outputs (n, m) at the first of each pair of points, and which are flat there."""
    both = call_where_defined(call, pairs).outputs
    return both[::2], (both[::2] == both[1::2]) & np.isfinite(both[::2])


def _meeting(level: float, entry: int, call: Call, points: Array, outputs: Array) -> Array | None:
    """Close in from `points` on a stretch where an entry of h equals `level`; return its middle."""
    misses = outputs[: len(points), entry] - level
    for _ in range(_ZOOMS):
        below, above = np.where(misses < 0, misses, -np.inf), np.where(misses > 0, misses, np.inf)
        if not (below.max() > -np.inf and above.min() < np.inf):
            break
        points = np.linspace(points[below.argmax()], points[above.argmin()], _ZOOM)
        misses = call_where_defined(call, points).outputs[:, entry] - level
        if np.count_nonzero(misses == 0) > 1:
            return np.asarray(points[misses == 0].mean(axis=0))
    return None


@functools.lru_cache(maxsize=32)
def _pairs(size: int, dim: int) -> Array:
    """Return unit points near and far, each followed by one that is nudged."""
    half = cached_normal_points((_NEAR + _FAR) // 2, size)
    scales = np.r_[np.ones(_NEAR // 2), np.geomspace(3, _FARTHEST, _FAR // 2)]
    points = np.stack([half, -half], axis=1) * scales[:, None, None]
    nudge = np.where(np.arange(size) < dim, *_NUDGES) * (1 + np.sqrt(np.arange(size) + 2) % 1)
    return np.stack([points, points + nudge], axis=2).reshape(-1, size)


def _spread(stack: Stack, unit: Array, together: int = 1) -> Array:
    """Give the unit points to the components by weight, so many `together`."""
    return stack.place(unit, (0.5 + np.arange(len(unit)) // together * 0.618034) % 1)


def _product(
    joint: Stack,
    measurement: Measurement,
    atoms: Mask,
    softness: Array,
    levels: Array,
    settings: Settings,
) -> Product:
    """Keep where h equals z in the `atoms`, and is near it in the rest; then make that exact.

    Where h is at one of the `levels` (n, m) of other flats, z is impossible.
    """
    z, model = measurement
    call = model.call

    def to_logs(outputs: Array, _: Array) -> Array:
        misses = (wrap_where(z - outputs, call.output_angles) / softness)[:, ~atoms]
        fits = (outputs == z)[:, atoms].all(axis=1)
        for column, own in zip(outputs.T, levels.T, strict=True):
            fits &= ~np.isin(column, own)
        return np.where(fits, -0.5 * np.sum(misses**2, axis=1), -np.inf)

    product = multiplied(joint, Factor(call, to_logs, 1.0), settings, _SCANS)
    if atoms.all() or not len(product.stack):
        return product
    rest, inside = of_outputs(call, ~atoms), no_noise(joint.dim - settings.dim)
    exact = step_model(rest, inside, None, settings, settings.floors[1])
    # The soft factor is 1 where h equals z, so it has changed nothing that is left.
    return product._replace(stack=sharpened(product.stack, exact, settings, z[~atoms]).weighted())
