"""Building the filter that takes over from one of filterpy's."""

import copy
import math
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from gsf.adapters import filterpy_functions as functions
from gsf.adapters.filterpy import FilterpyFilter
from gsf.adapters.filterpy_source import (
    STATE_HOOKS,
    as_matrix,
    attributes,
    check_source,
    no_function,
)
from gsf.base import checks
from gsf.mixture import GaussianMixture
from gsf.models import Motion


def adapt(
    source: Any,
    angles: Iterable[int] | None,
    state_angles: Iterable[int] | None,
    options: dict[str, Any],
) -> "FilterpyFilter":
    """Build the filter that takes over from a filterpy UKF or CKF."""
    check_source(source)
    points = getattr(source, "points_fn", None)
    (count, dim), width = source.sigmas_f.shape, getattr(source, "_dim_z", None) or source.dim_z
    hooks = {name: getattr(source, attribute) for name, attribute in STATE_HOOKS.items()}
    hooks["subtract"] = getattr(points, "subtract", None)
    try:
        with_addition = {**hooks, "state_add": getattr(source, "state_add", None)}
        state_angles = functions.find_angles(
            with_addition, dim, count, state_angles, "state_angles"
        )
    except ValueError:  # A state_add may do anything, since it is called as it is.
        state_angles = functions.find_angles(hooks, dim, count, state_angles, "state_angles")

    adapted = FilterpyFilter(
        GaussianMixture.gaussian(np.ravel(source.x), as_matrix(source.P, dim), state_angles),
        Motion(source.fx or no_function, as_matrix(source.Q, dim)),
        **{"rule": _rule(points, options["splitter"]), **options},
    )
    vars(adapted).update(attributes(source, adapted))
    adapted._begin(
        points is None,
        type(source),
        width,
        None if angles is None else checks.as_indices(angles, "angles"),
    )
    adapted._angles_of_z(width)
    adapted.Q = np.array(as_matrix(source.Q, dim), float)
    adapted.R = np.array(as_matrix(source.R, width), float)
    adapted.z, adapted.y, adapted.S = None, np.zeros(width), np.zeros((width, width))
    adapted.log_likelihood = math.log(sys.float_info.min)
    adapted._publish(np.ravel(source.x), "x_prior", "P_prior")
    adapted._publish(np.ravel(source.x), "x_post", "P_post")
    return adapted


def _rule(points: Any, splitter: Any) -> Any:
    """Keep the user's points only for a plain UKF: a small α would blind each component."""
    if points is None or splitter is not None:
        return "ckf"
    # Points are drawn once, about zero, where wrapping them would be wrong.
    points = copy.copy(points)
    points.subtract = np.subtract
    return points
