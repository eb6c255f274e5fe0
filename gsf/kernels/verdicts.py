"""The rules that judge every update, in plain arithmetic that Python and the kernels both run."""

import math
from typing import NamedTuple

# Where a CUSUM score raises the doubt, and where it stops growing.
ALARM, CEILING = 12.0, 18.0
# A measurement contradicted the estimate, or did not.
CONTRADICTED, _AGREED = 3.4, -0.15
# A lasting misfit is weighed as the log odds of an innovation variance this many times the claimed.
_INFLATION = 4.0
_MOST_STRAIN = 2.0  # from one measurement, which may be an outlier
_LOG_INFLATION = math.log(_INFLATION)
# Beyond so many correlated coordinates, each adds this much to the ease, up to the last.
MOST_TIGHT, _EASE_EACH, _MOST_EASE = 5, 3.0, 10.0


class Limits(NamedTuple):
    """Within these, an update needs no closer look."""

    surprise: float
    strain: float  # on the nonlinearity, as it is where z points
    nonlinearity: float
    sharpness: float  # on the innovation's variance, over that of the noise


class Causes(NamedTuple):
    """Which of the `Limits` an update has passed."""

    surprised: bool
    strained: bool
    unresolved: bool
    sharp: bool


def ease_for(tied: float) -> float:
    """Return how many times its tolerance a step may keep, where so many coordinates are `tied`.

    The more there are, the more a component costs, and the less of the error a split in one
    direction removes.
    """
    return min(1 + _EASE_EACH * max(tied - MOST_TIGHT, 0.0), _MOST_EASE)


def causes_of(
    limits: Limits, surprise: float, nis: float, nonlinearity: float, sharpness: float
) -> tuple[bool, bool, bool, bool]:
    """Return the fields of `Causes`.

    The probe measures an error across the prior. At n sds from the mean, it is about n⁴ / 4 times
    as large.
    """
    return (
        not surprise < limits.surprise,
        nis > 2 and nonlinearity * nis * nis / 4 > limits.strain,
        not nonlinearity < limits.nonlinearity,
        sharpness > limits.sharpness,
    )


def weigh_misfit(
    contradicted: float, strained: float, nis: float, width: int, contradicting: float
) -> tuple[float, float]:
    """Add one measurement to the scores for repeated contradictions and for a lasting misfit."""
    contradicted += _AGREED if nis < contradicting else CONTRADICTED
    odds = 0.5 * (nis * (1 - 1 / _INFLATION) - width * _LOG_INFLATION)
    strained += odds if odds < _MOST_STRAIN else _MOST_STRAIN
    return (
        0.0 if contradicted < 0 else contradicted if contradicted < CEILING else CEILING,
        0.0 if strained < 0 else strained if strained < CEILING else CEILING,
    )
