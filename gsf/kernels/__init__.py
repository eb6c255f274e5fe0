"""Compiled loops over stacked small matrices, on arrays and named tuples of arrays.

A kernel loads when it is first used, so that importing `gsf` neither starts Numba nor touches its
cache. Arguments are C-contiguous and writable: any other layout would compile a second copy.
"""

import importlib
from typing import Any

_MODULES = {
    "factors": ("all_finite", "finite_components", "cholesky_stack", "any_indefinite"),
    "regression": ("place_points", "apply_matrix"),
    "curvature": ("probe", "inherit"),
    "directions": ("best_directions", "split_profiles"),
    "allocation": ("importance", "weigh_errors", "allocate", "split_components"),
    "kalman": ("predict", "correct"),
    "backward": ("link", "step_back"),
    "idle": ("idle_points", "idle_step"),
    "density": ("log_densities", "shared_moments"),
    "merging": ("merge_groups", "temper", "prune"),
    "moments": ("mean_and_cov", "first_axis_bound", "collapse_bound", "non_gaussianity"),
    "runnalls": ("merge_order", "group_labels"),
}
NAMES = tuple(name for names in _MODULES.values() for name in names)


def __getattr__(name: str) -> Any:
    for module, kernels in _MODULES.items():
        if name in kernels:
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
