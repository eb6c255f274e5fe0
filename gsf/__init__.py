"""A Gaussian sum filter with a pluggable splitter.

Drawing is in `gsf.plot`, which loads matplotlib when it is first used.
"""

import importlib
from typing import Any

from gsf.base import clash as _clash  # noqa: F401 - before anything imports `splitting`
from gsf.compiling import is_compiled, warm_up
from gsf.criteria import CRITERIA, Probe
from gsf.filter import GaussianSumFilter
from gsf.fitting import ParameterFit, fit_parameters
from gsf.mixture import GaussianMixture, Mode
from gsf.models import Motion, Sensor
from gsf.propagation import propagate
from gsf.results import StepReport, Track, UpdateReport
from gsf.step.doubt import FilterWarning
from gsf.step.settings import DEFAULT_TOLERANCE

__version__ = "0.4.0"

__all__ = [
    "CRITERIA",
    "DEFAULT_TOLERANCE",
    "FilterWarning",
    "GaussianMixture",
    "GaussianSumFilter",
    "Mode",
    "Motion",
    "ParameterFit",
    "Probe",
    "Sensor",
    "StepReport",
    "Track",
    "UpdateReport",
    "fit_parameters",
    "is_compiled",
    "propagate",
    "warm_up",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("gsf.plot")
    raise AttributeError(f"module 'gsf' has no attribute {name!r}")
