"""How Python and the kernels lay out the plain arrays that pass between them.

Numba takes microseconds to read a named tuple, and a tenth of that for an array. So a mixture is
one *table*, with a row for each component, and all that is fixed about a model is one *plan*.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A larger number counts as an overflow, since sums of its square would be one.
LARGEST = 1e151
# An sd under this share of the numbers that made it may be the rounding error of many steps.
ROUNDING = 1e-13


class Columns(NamedTuple):
    """Where each part of a row starts, for d inputs and m outputs. Column 0 is the log weight.

    A mixture's rows end after `factor`. Those of a probe go on with the linear model
    y ≈ output + slope ξ + residual, where x = mean + factor ξ.
    """

    mean: int  # (d,)
    factor: int  # (d, d), lower-triangular
    nonlinearity: int  # the residual's variance, in units of the noise
    higher_order: int  # the part of that which is of degree 3 and 4
    output: int  # (m,)
    slope: int  # (m, d)
    residual: int  # (m, m), a covariance
    unit: int  # (m, m), the factor of the covariance that stands for the noise
    terms: int  # (m, t), the residual's Hermite coefficients, if the stencil gives them all


def columns_of(size: int, width: int) -> Columns:
    """Return the columns for `size` inputs and `width` outputs."""
    errors = 1 + size + size * size
    slope = errors + 2 + width
    residual = slope + width * size
    unit = residual + width * width
    return Columns(
        1, 1 + size, errors, errors + 1, errors + 2, slope, residual, unit, unit + width * width
    )


# A plan starts with these numbers. Then come flags for the angles of the state (dim) and of the
# outputs (width), the covariance of the noise's highest peak, and for each term of the added noise
# its log weight, mean, covariance and factor.
DIM, SIZE, WIDTH, NOISE_TERMS, FLOOR, PLAN_HEAD = range(6)

# What a probe met besides a plain answer.
FINE, NOT_FINITE, WIDE_ANGLE = range(3)
WIDE_SWING = 0.75 * np.pi  # of a state angle, beyond which an output may wrap around with it
UNKNOWN_SD = np.pi * (1 - 1e-9)  # from which an angle is uniform; see `gsf.base.angles`

# A correction's summary starts with these numbers; see `gsf.step.split.correct.Correction`.
# Then come the innovation, its covariance, and the NIS of each component.
LOG_LIKELIHOOD, NEAREST, NIS, SURPRISE, SHARPNESS, IS_FINITE, SUMMARY_HEAD = range(7)

# Where a run's kernel gets a model's values from, if not from the address of compiled code.
MATRIX, ANSWERED = 0, -1

# Its limits start with these, and from the last on they are a `gsf.kernels.verdicts.Limits`.
LIMIT_NONLINEARITY, LIMIT_GATE, LIMIT_CONTRADICTION, LIMIT_SURPRISE = range(4)

# Its verdict on a stage: routine, routine but for a surprising z, or anything else.
ROUTINE, SURPRISED, DEFERRED = range(3)

# It gives each stage a row of reports. After an update the innovation follows these numbers, and
# then, if the row has room, its covariance.
REPORT_NONLINEARITY, REPORT_LOG_LIKELIHOOD, REPORT_NIS, REPORT_VERDICT, REPORT_HEAD = range(5)

# A row of a descent starts with these, and three numbers of the kernel's own.
COST, MISFIT, LENGTH, FINEST, PARENT = range(5)
DESCENT_HEAD = 8
RISE = 2.0  # of the cost, at two sds from the mode of a Gaussian

# A row of a menu starts with these. Then come the log weight and the mean of each mixand.
COUNT, SIGMA, MENU_HEAD = range(3)


class LinkColumns(NamedTuple):
    """A row that joins a state x to the next one, y. Column 0 is the log weight.

    With y = predicted_mean + predicted_factor u, x is N(mean + gain u, factor factorᵀ).
    """

    mean: int  # (d,)
    factor: int  # (d, d)
    predicted_mean: int  # (d,)
    predicted_factor: int  # (d, d), with a zero pivot where y is known exactly
    gain: int  # (d, d)
    rounding: int  # (d,), a bound on the rounding error of u
    end: int


def link_columns(dim: int) -> LinkColumns:
    """Return the columns of a link in `dim` dimensions."""
    one = dim + dim * dim
    gain = 1 + 2 * one
    return LinkColumns(1, 1 + dim, 1 + one, 1 + one + dim, gain, gain + dim * dim, gain + one)
