"""A reading of `Sensor.likelihood`: any z, with the function that gives its probability."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gsf.base.arrays import Array
from gsf.base.stack import Stack
from gsf.step.check.result import Conditioned
from gsf.step.likelihood.factor import Factor
from gsf.step.likelihood.product import Product, multiplied
from gsf.step.model.calls import Call
from gsf.step.model.compound import LikelihoodSpec
from gsf.step.model.measurement import Gap, as_readings, no_innovation
from gsf.step.settings import Settings

# The rules reach so far out that they meet states which the user never thought of.
_MOST_UNDEFINED = 1e-3
_SCANS = 3


class Reading(NamedTuple):
    """A z as it was given, and its likelihood."""

    z: Any
    size: int
    factor: Factor


def read_reading(
    z: Any, sensor: LikelihoodSpec, R: Any, inputs: Mapping[str, Any], settings: Settings
) -> Reading | Gap:
    """Check the arguments of an update."""
    if R is not None:
        raise ValueError(
            "R= cannot apply to Sensor.likelihood, whose noise is in log_p; "
            "pass what varies to log_p, as an input with another name"
        )
    if settings.gate is not None:
        raise ValueError(
            "a gate cannot apply to Sensor.likelihood, which has no innovation; "
            "leave out gate=, and give log_p a heavy tail for the outliers"
        )
    size, is_gap = _size_and_absence(z)
    if is_gap:
        return Gap(size)
    given = functools.partial(sensor.log_p, z), sensor.vectorized, settings.angles
    call = Call.of("log_p", *given, width=1, inputs=inputs, bounds=settings.bounds)
    return Reading(z, size, Factor(call, _as_they_are, _MOST_UNDEFINED))


def condition_on_reading(
    prior: Stack, reading: Reading, settings: Settings, insists: bool = True
) -> Conditioned:
    """Multiply by the likelihood. If it `insists`, it looks long for a state that allows z."""
    product = multiplied(prior, reading.factor, settings, _SCANS if insists else 1)
    return as_conditioned(prior, product, reading.size)


def as_conditioned(prior: Stack, product: Product, size: int) -> Conditioned:
    """Return a product as the result of an update by a z of `size` entries."""
    if not len(product.stack.table):
        return Conditioned(prior, -math.inf, *no_innovation(size), math.inf, math.inf, 0, 0.0)
    posterior, log_likelihood = product.stack.normalised()
    # For a Gaussian sensor the shift is at most the NIS, so it raises no false doubt in its place.
    fit = log_likelihood, *no_innovation(size), product.shift, product.shift
    result = Conditioned(posterior, *fit, int(product.splits), product.divergence)
    return result._replace(
        reached=product.reached,
        unseen=product.unseen,
        is_cut_short=product.is_cut_short,
        is_fine=True,
    )


def _as_they_are(outputs: Array, _: Array) -> Array:
    return outputs.ravel()


def _size_and_absence(z: Any) -> tuple[int, bool]:
    if isinstance(z, int | float | np.integer | np.bool_):
        return 1, bool(z != z)
    try:
        numbers = as_readings(z)
    except (TypeError, ValueError):  # It is log_p's to read: a label, say, or a record.
        return 1, False
    return numbers.size, bool(np.isnan(numbers).all())
