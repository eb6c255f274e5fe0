"""Along which direction to split. When to split is the same for all, so they compare fairly."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from numpy.typing import ArrayLike

from gsf.base.arrays import Array

CRITERIA: Mapping[str, str] = MappingProxyType(
    {
        "curvature": "removes the most curvature, judged against the noise (the default)",
        "variance": "the component's longest axis; depends on the state's units",
        "deviation": "where sigma points stray most from a line (Faubel; Leutnant)",
        "stretching": "where the linear model stretches the component most",
    }
)


@dataclass(frozen=True)
class Probe:
    """What a criterion is told about the k components that are due for a split.

    The model is described in each component's whitened coordinates ξ, where x = mean + factor ξ,
    and its m outputs are in standard deviations of the noise. Where noise enters inside the model,
    its coordinates follow the state's among the d.

    Attributes
    ----------
    means : (k, d) ndarray
    factors : (k, d, d) ndarray
        Lower-triangular square roots of the covariances.
    slopes : (k, m, d) ndarray
        First derivatives of the outputs.
    hessians : (k, m, d, d) ndarray
        Second derivatives of the outputs.
    nonlinearity : (k,) ndarray
        The variance that a linear model leaves unexplained.
    """

    means: Array
    factors: Array
    slopes: Array
    hessians: Array
    nonlinearity: Array


Criterion = str | Callable[[Probe], ArrayLike]


def check_criterion(criterion: Any) -> None:
    """Refuse what is neither a known name nor a function."""
    if not callable(criterion) and not (isinstance(criterion, str) and criterion in CRITERIA):
        raise ValueError(
            f"criterion must be one of {', '.join(CRITERIA)} or a function, not {criterion!r}"
        )
