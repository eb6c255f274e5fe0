"""The path under which pickles of formats 2 and 3 name the compound models."""

from gsf.models.motion import Switching
from gsf.models.sensor import InClutter, Likelihood, OneOf

__all__ = ["InClutter", "Likelihood", "OneOf", "Switching"]
