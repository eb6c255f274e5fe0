"""Compiled loops over tables of components, four components to a vector instruction.

A kernel loads when it is first used, so that importing `gsf` neither starts Numba nor touches its
cache. One that is not in the cache is interpreted until it is worth compiling (`compiler.cold`).
Arguments are plain arrays, C-ordered and writable: anything else would be slow to pass, or would
compile a second copy. `records` says what they hold, and `compiler` what kernels are made of.
"""

import importlib
from typing import Any

_MODULES = {
    "factors": ("cholesky_stack", "squared_length"),
    "ties": ("most_tied",),
    "affine": ("place_points", "probe", "apply_matrix", "inherit"),
    "rebasing": ("rebase", "judge_again"),
    "folds": ("look_for_folds",),
    "directions": ("aim",),
    "allocation": ("importance", "weigh_errors", "allocate", "split_components"),
    "kalman": ("predict", "correct"),
    "backward": ("link", "step_back"),
    "tracks": ("advance_tracks", "smooth_tracks"),
    "density": ("log_densities",),
    "descent": ("descend",),
    "covering": ("choose_peaks",),
    "sampling": ("draw", "refit"),
    "product": ("frame_points", "multiply"),
    "merging": ("merge_groups", "prune"),
    "moments": ("mean_and_cov", "widest_angle", "non_gaussianity"),
    "drift": ("follow_drift",),
    "bounds": ("held", "overhang"),
    "continuous": (
        "typical_spread",
        "thinnest_sds",
        "stage_points",
        "stride_error",
        "on_path",
        "brief_noise",
        "central_slopes",
        "roughness",
        "discretised",
        "cross_panel",
        "bend_offsets",
        "bend_moves",
        "damped_thickness",
        "judge_bend",
    ),
    "runnalls": ("merge_order",),
    "rotations": (
        "off_chart",
        "on_chart",
        "chart_slopes",
        "rechart",
        "unwrap_rotations",
        "mean_attitudes",
        "carry_attitudes",
    ),
}
NAMES = tuple(name for names in _MODULES.values() for name in names)


def is_interpreted(name: str) -> bool:
    """Say whether a kernel that is in use still runs as Python, because it is not in the cache."""
    return getattr(globals().get(name), "is_interpreted", False)


def _guarded(module: str, name: str) -> Any:
    """Return a kernel behind a guard, which leaves its place here when it is no longer needed."""
    from gsf.kernels.compiler.jit import Guarded, is_cold

    def step_aside() -> None:
        if globals().get(name) is guard:
            globals()[name] = guard.compiled

    compiled = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    if is_cold(compiled):
        from gsf.kernels.compiler.cold import Cold

        guard: Guarded = Cold(compiled, step_aside)
    else:
        guard = Guarded(compiled, step_aside)
    return guard


def __getattr__(name: str) -> Any:
    for module, kernels in _MODULES.items():
        if name in kernels:
            globals()[name] = _guarded(module, name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
