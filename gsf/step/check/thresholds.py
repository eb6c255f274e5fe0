"""The numbers that decide which rung an update takes, each with its reason."""

import numpy as np

from gsf.kernels.verdicts import Limits
from gsf.step.check.gate import radius
from gsf.step.settings import DEFAULT_TOLERANCE, Settings

# The tails of a prior with more components are made by earlier splits and merges, and are not
# worth as close a look. So two thresholds come in pairs: for few components, and for many.
FEW = 4
# z is a surprise outside this probability. Even a mild one may fall between two children.
_SURPRISING = (0.98, 0.997)
# A posterior may be this many nats from the exact one; 96 points cannot resolve much less.
ALLOWED = (0.025, 0.075)
# Outside this probability, z is further out than the children of a split reach.
STARTLING = 1 - 1e-5
# A split into more children may have met a fold. Then a mode counts as far from this many squared
# sds of the posterior on, and its share of the variance times its error in nats may be the last.
WIDELY_SPLIT, FAR_MODE, AT_STAKE = 12, 25.0, 2.0
# With this much nonlinearity left after splitting, the linear models' likelihoods are in doubt.
UNRESOLVED = 0.15
# A sensor is precise if the innovation's variance is this many times that of its noise. From the
# second's nonlinearity on, it is then cheaper to linearise again than to split.
PRECISE, DEAR = 200.0, 1.0
# An ordinary split ends near three sds out. Between these surprises, less their mean, it is made
# again to reach further; beyond them a search takes over.
FAR_OUT = 2.5**2, 5.5**2
# Where the probe's error has grown by this factor at z, no tighter split would get there.
OUT_OF_REACH = 100.0
# With this nonlinearity beside a quarter of its spread, an output may fold within a component.
FOLDED = 0.3
# A noise-free sensor has no likelihood to check, so its linear models may miss only this share.
BENT = 0.01
# An error that no split removes comes again at the next update, as noise would not. Taken at its
# own size each time, it would leave the filter far too sure; from the first on, it is repeated.
LASTING, REPEATS = 0.3, 4.0
# Weights that z changes by fewer nats have chosen among no modes, and so cannot have lost one.
NO_SELECTION = 0.01


def limits_of(settings: Settings, width: int, components: int = 1, splits: int = 0) -> Limits:
    """Return the limits for a z of `width` entries, and a prior of so many components."""
    many, leniency = components > FEW, settings.leniency
    key = width, many, many or not splits
    if (limits := settings.limits.get(key)) is None:
        limits = settings.limits[key] = Limits(
            surprise=radius(_SURPRISING[many or not splits], width),
            # The NIS that strains the probe grows with the number of outputs.
            strain=leniency * max(settings.tolerance, DEFAULT_TOLERANCE) * max(width / 2, 1) ** 2,
            nonlinearity=leniency * UNRESOLVED,
            sharpness=np.inf if many else leniency * PRECISE,
        )
    return limits
