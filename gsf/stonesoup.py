"""A predictor and an updater for Stone Soup, in place of its unscented pair.

They need the extra ``stonesoup``.
"""

try:
    from gsf.adapters.stonesoup import (
        GaussianSumPrediction,
        GaussianSumPredictor,
        GaussianSumUpdate,
        GaussianSumUpdater,
    )
except ModuleNotFoundError as error:
    if not (error.name or "").startswith("stonesoup"):
        raise
    raise ModuleNotFoundError(
        'gsf.stonesoup needs Stone Soup: pip install "gaussian-sum-filter[stonesoup]"',
        name=error.name,
    ) from None

__all__ = [
    "GaussianSumPrediction",
    "GaussianSumPredictor",
    "GaussianSumUpdate",
    "GaussianSumUpdater",
]
